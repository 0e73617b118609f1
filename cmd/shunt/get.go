package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
)

const namesHelp = `A NAME keeps the rows whose name contains it. KIND/NAME wants a whole name or its
short form, and fails if there is none. Tables fit the terminal and cut no name:
-o wide has every column, and one line for each row.`

func newGet() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get [flags] KIND[,KIND]... [NAME]... | KIND/NAME...",
		Short: "List services, routes, endpoints, workloads or Istio's objects",
		Long: `List what is in force. Kinds are spelled as for kubectl, and "all" stands for
services, routes, endpoints and workloads. Every namespace is listed, unless -n
names one. A warning tells of each last good version and each stale source.

` + namesHelp,
		Example: "  shunt get all\n  shunt get svc,ep reviews -n shop\n  shunt get vs/reviews -o yaml\n  shunt get endpoints --config rules/ -o json",
		Args: func(_ *cobra.Command, args []string) error {
			_, err := parseRequests(args)
			return err
		},
	}
	withListing(cmd, true)
	for _, k := range kinds {
		sub := &cobra.Command{Use: k.plural + " [flags] [NAME]...", Aliases: k.aliases, Short: k.short, Long: k.short + ".\n\n" + namesHelp}
		withListing(sub, !k.needsDaemon, k.plural)
		cmd.AddCommand(sub)
	}
	return cmd
}

// getter is one run of "shunt get".
type getter struct {
	*subject
	out       *output
	namespace func() string
	selector  map[string]string
	noHeaders bool
}

// withListing makes a command list what some leading words and its arguments ask for.
func withListing(cmd *cobra.Command, takesFiles bool, leading ...string) {
	g := &getter{out: withOutput(cmd, "KIND/NAME"), namespace: withNamespace(cmd, "only what is in this `namespace`")}
	cmd.Flags().VarP(settings.Labels(&g.selector), "selector", "l", "only the workloads and endpoints with this label; repeatable")
	cmd.Flags().BoolVar(&g.noHeaders, "no-headers", false, "leave the headings out")
	if takesFiles {
		g.subject = withSubject(cmd)
	} else {
		g.subject = &subject{cmd: cmd, Settings: withDaemon(cmd)}
	}
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, begun string) ([]string, cobra.ShellCompDirective) {
		return g.complete(slices.Concat(leading, args), begun), cobra.ShellCompDirectiveNoFileComp
	}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		requests, err := parseRequests(slices.Concat(leading, args))
		if err != nil {
			return usageError(err)
		}
		return g.run(requests)
	}
}

func (g *getter) run(requests []request) error {
	several := len(requests) > 1
	var found []listed
	for _, r := range requests {
		switch {
		case r.needsDaemon && len(g.paths) > 0 && r.implied, !r.hasLabels && len(g.selector) > 0 && several:
			continue
		case r.needsDaemon && len(g.paths) > 0:
			return usageError(fmt.Errorf("only a daemon knows the %s: leave out --config", r.plural))
		case !r.hasLabels && len(g.selector) > 0:
			return usageError(fmt.Errorf("shunt keeps no labels of %s: --selector is for workloads, pods and endpoints", r.plural))
		}
		rows, err := r.list(g, r)
		if err != nil {
			return err
		}
		found = append(found, rows)
	}
	if len(found) == 0 {
		return usageError(errors.New("--selector is for workloads, pods and endpoints"))
	}
	caveats, err := g.caveats(found)
	if err != nil {
		return err
	}
	empty := !slices.ContainsFunc(found, func(l listed) bool { return len(l.rows) > 0 })
	if g.out.isText() {
		err = g.printTables(found, caveats, several)
	} else {
		err = g.printData(found, caveats, several)
	}
	// JSON and YAML carry the notes in their rows.
	if warnings := newSheet(g.cmd.ErrOrStderr()); g.out.isText() || g.out.format == asName || empty {
		for _, note := range caveats.notes {
			warnings.hang(warnings.Warn("warning")+": ", style.Safe(note))
		}
	}
	errs := []error{err}
	for _, l := range found {
		for _, name := range l.missing {
			errs = append(errs, fmt.Errorf("no %s is called %q%s", l.singular(), name, g.inNamespace()))
		}
	}
	return errors.Join(errs...)
}

func (g *getter) inNamespace() string {
	if g.namespace() == "" {
		return ""
	}
	return " in the namespace " + style.Safe(g.namespace())
}

func (g *getter) printTables(found []listed, c caveats, several bool) error {
	w, columns := g.cmd.OutOrStdout(), g.out.tableColumns()
	paint := style.For(w)
	var lines, absent, legends []string
	abridged := false
	for _, l := range found {
		if len(l.rows) == 0 {
			if len(l.missing) == 0 {
				absent = append(absent, l.plural)
			}
			continue
		}
		table := l.table(look{Style: paint, caveats: c})
		all := table.Shown(0)
		if columns > 0 && table.Width() > columns {
			table = l.table(look{Style: paint, caveats: c, narrow: true, columns: columns, piped: style.Terminal(w) == nil})
		}
		if len(lines) > 0 {
			lines = append(lines, "")
		}
		if table.NoHeadings = g.noHeaders; several && !g.noHeaders {
			lines = append(lines, paint.Dim(l.plural+":"))
		}
		abridged = abridged || table.Shown(columns) < all
		lines, legends = append(lines, table.Lines(columns)...), append(legends, l.legend...)
	}
	if err := printLines(w, lines); err != nil {
		return err
	}
	notes := newSheet(g.cmd.ErrOrStderr())
	if len(lines) == 0 && len(absent) > 0 {
		notes.hang("", "No "+strings.Join(absent, " or ")+g.inNamespace()+".")
	}
	if abridged && style.Terminal(w) != nil {
		legends = append(legends, "-o wide has more columns.")
	}
	for _, legend := range legends {
		notes.hang("", notes.Dim(legend))
	}
	return nil
}

// printData prints one kind as a list, and several as a list under each one's name.
func (g *getter) printData(found []listed, c caveats, several bool) error {
	var names []string
	lists := map[string][]json.RawMessage{}
	for _, l := range found {
		lists[l.plural] = []json.RawMessage{}
		for _, row := range l.rows {
			data, err := row.marshal()
			if err != nil {
				return err
			}
			names, lists[l.plural] = append(names, l.singular()+"/"+row.names[0]), append(lists[l.plural], c.addTo(data, row.file))
		}
	}
	if several {
		return printData(g.out, lists, names...)
	}
	return printData(g.out, lists[found[0].plural], names...)
}
