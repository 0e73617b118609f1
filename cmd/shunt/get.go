package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

func newGet() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "get",
		Short:   "List services, routes, endpoints or workloads",
		Example: "  shunt get routes reviews\n  shunt get endpoints --config rules/ -o json",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usageError(errors.New("name a table: services, routes, endpoints or workloads"))
		},
	}
	cmd.AddCommand(
		listing[inspect.Service]{
			noun: "service", short: "List the steered addresses, and who decides for each", path: admin.ServicesPath, fromFiles: inspect.View.Services,
			header: "SERVICE ADDRESS PLANE WHY SOURCE", name: func(s inspect.Service) string { return s.Name }, rows: serviceRows,
		}.command(),
		listing[inspect.Route]{
			noun: "route", short: "List each service's rules, in the order that they are tried", path: admin.RoutesPath, fromFiles: inspect.View.Routes,
			header: "SERVICE PORT ROUTE MATCH TO SOURCE", name: func(r inspect.Route) string { return r.Service }, rows: routeRows,
		}.command(),
		listing[inspect.Endpoint]{
			noun: "endpoint", short: "List each destination's endpoints, and which are ejected", path: admin.EndpointsPath, fromFiles: inspect.View.Endpoints,
			header: "DESTINATION ENDPOINT STATE WEIGHT TIER LABELS", name: func(e inspect.Endpoint) string { return e.Destination }, rows: endpointRows,
		}.command(),
		listing[admin.Workload]{
			noun: "workload", short: "List who is steered, and why others are not", path: admin.WorkloadsPath,
			header: "WORKLOAD PROVIDER NAMESPACE LABELS CGROUP STATE", name: func(w admin.Workload) string { return w.Name }, rows: workloadRows,
		}.command(),
	)
	return cmd
}

// listing is a table of "shunt get".
type listing[T any] struct {
	noun, short, path, header string
	// fromFiles is nil for what only a daemon knows.
	fromFiles func(inspect.View) []T
	name      func(T) string
	rows      func(style.Style, T) [][]string
}

func (l listing[T]) command() *cobra.Command {
	cmd := &cobra.Command{
		Use: l.noun + "s [flags] [NAME]", Aliases: []string{l.noun}, Short: l.short,
		Long: l.short + ".\nNAME keeps the rows whose first column contains it.",
		Args: cobra.MaximumNArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := withOutput(cmd)
	var fetch func() ([]T, error)
	if l.fromFiles != nil {
		s := withSubject(cmd)
		fetch = func() ([]T, error) { return report(s, l.path, l.fromFiles) }
	} else {
		s := withSettings(cmd, settings.RunDir)
		fetch = func() ([]T, error) { return ask[[]T](cmd.Context(), s.RunDir, l.path) }
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		all, err := fetch()
		if err != nil {
			return err
		}
		all = slices.DeleteFunc(append([]T{}, all...), func(item T) bool { return len(args) > 0 && !strings.Contains(l.name(item), args[0]) })
		switch {
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), all)
		case len(all) == 0:
			fmt.Fprintf(cmd.ErrOrStderr(), "No %ss.\n", l.noun)
			return nil
		}
		paint := style.For(cmd.OutOrStdout())
		var table style.Table
		table.Add(headings(paint, l.header)...)
		for _, item := range all {
			for _, row := range l.rows(paint, item) {
				table.Add(row...)
			}
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), strings.Join(table.Lines(), "\n"))
		return err
	}
	return cmd
}

func headings(paint style.Style, words string) (cells []string) {
	for word := range strings.FieldsSeq(words) {
		cells = append(cells, paint.Bold(word))
	}
	return cells
}

// cell makes a user's text fit for a table.
func cell(text string) string { return cmp.Or(strings.ReplaceAll(style.Safe(text), "\t", " "), "-") }

func serviceRows(paint style.Style, s inspect.Service) [][]string {
	return [][]string{{cell(s.Name), s.Transport + " " + s.Address, paint.Accent(string(s.Plane)), cell(s.Why), paint.Dim(cell(s.Origin.String()))}}
}

func routeRows(paint style.Style, r inspect.Route) [][]string {
	const to = 4
	rows := [][]string{{cell(r.Service), fmt.Sprintf("%d/%s", r.Port, r.Kind), cell(r.Name), cell(r.Match), cell(r.Action), paint.Dim(cell(r.Origin.String()))}}
	for i, d := range r.Destinations {
		if i > 0 {
			rows = append(rows, make([]string, to+1))
		}
		rows[i][to] = fmt.Sprintf("%4s %s", inspect.Percent(d.Percent), paint.Accent(cell(d.Name)))
	}
	return rows
}

func endpointRows(paint style.Style, e inspect.Endpoint) [][]string {
	state, weight, tier := paintState(paint, e.State), "-", "-"
	if e.Problem != "" {
		state += ": " + cell(e.Problem)
	}
	if e.State != inspect.Missing {
		weight, tier = strconv.Itoa(int(e.Weight)), strconv.Itoa(int(e.Priority))
	}
	return [][]string{{cell(e.Destination), cell(strings.TrimSpace(e.Address + " " + e.Hostname)), state, weight, tier, paint.Dim(cell(e.Labels.String()))}}
}

func workloadRows(paint style.Style, w admin.Workload) [][]string {
	state := paint.Good("steered")
	if !w.UnsteeredSince.IsZero() {
		state = paint.Bad("unsteered") + ": " + cell(w.Skipped)
	} else if w.Skipped != "" {
		state = paint.Warn("skipped") + ": " + cell(w.Skipped)
	}
	return [][]string{{cell(w.Name), w.Provider, cell(w.Caller.Namespace), cell(w.Caller.Labels.String()), paint.Dim(cell(style.Shorten(w.Cgroup, 60))), state}}
}
