package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

func newWatch() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch [flags] [SERVICE]",
		Short: "Show requests and connections as they are steered",
		Long: `Print a line for each request and relayed connection as it ends, and for each verdict
of the kernel as it is made. SERVICE keeps the flows whose service or host contains it.
A flow must pass every filter. Traffic never waits for a slow watcher, which loses flows.`,
		Example: "  shunt watch reviews --errors\n  shunt watch --plane kernel --label app=cart -o json",
		Args:    cobra.MaximumNArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	var filter inspect.Filter
	flags := cmd.Flags()
	namespace := withNamespace(cmd, "only callers in this `namespace`")
	flags.VarP(settings.Labels((*map[string]string)(&filter.Caller.Labels)), "label", "l", "only callers with this label; repeatable")
	flags.StringVar(&filter.Route, "route", "", "only the route of this `name`")
	flags.StringVar(&filter.Destination, "destination", "", "only destinations whose name contains this `text`")
	flags.StringVar(&filter.Path, "path", "", "only requests whose path has this `prefix`")
	flags.StringVar(&filter.Status, "status", "", "only this HTTP `status`, such as 503 or 5xx")
	flags.BoolVar(&filter.Errors, "errors", false, "only what failed or was refused")
	flags.Var(settings.Choice(func(word string) { filter.Plane = inspect.Plane(strings.TrimPrefix(word, "both")) }, "both", "kernel", "proxy"), "plane", "whose flows to show")
	flags.BoolVar(&filter.Handovers, "handovers", false, "also show the kernel handing each connection to the proxy")
	count := flags.Uint("count", 0, "stop after this `number` of flows")
	out := withOutput(cmd, "each flow's service")
	s := withDaemon(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		filter.Service = strings.Join(args, "")
		if err := filter.CheckStatus(); err != nil {
			return usageError(fmt.Errorf("--%w", err))
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		filter.Caller.Namespace = namespace()
		err := watch(ctx, s.RunDir, filter, *count, cmd.ErrOrStderr(), showFlows(out))
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	return cmd
}

// showFlows prints JSON as a line for each flow, and YAML as a document for each.
func showFlows(out *output) func(*admin.Flow) error {
	w := out.cmd.OutOrStdout()
	if out.isText() {
		return (&flowPrinter{w: w, paint: style.For(w), wide: out.format == asWide}).print
	}
	encoder := json.NewEncoder(w)
	return func(flow *admin.Flow) error {
		switch out.format {
		case asJSON:
			return encoder.Encode(flow)
		case asYAML:
			fmt.Fprintln(w, "---")
		}
		return printData(out, flow, "service/"+cmp.Or(flow.Service, flow.Host))
	}
}

// watch follows one daemon after another, until it has shown count flows if that is not 0.
func watch(ctx context.Context, runDir string, filter inspect.Filter, count uint, notes io.Writer, show func(*admin.Flow) error) error {
	shown := uint(0)
	for first := true; ; first = false {
		stream, err := admin.Open(ctx, runDir, http.MethodGet, admin.With(admin.FlowsPath, filter))
		switch {
		case !first && (errors.Is(err, admin.ErrDown) || errors.Is(err, admin.ErrUnavailable)):
			return errors.New("the daemon has stopped")
		case err != nil:
			return err
		case first:
			fmt.Fprintln(notes, style.For(notes).Dim("Watching. Ctrl-C stops."))
		default:
			fmt.Fprintln(notes, style.For(notes).Dim("Another daemon has taken over."))
		}
		for decoder := json.NewDecoder(stream); ; {
			var flow admin.Flow
			if decoder.Decode(&flow) != nil {
				break
			}
			shown++
			if err := show(&flow); err != nil || shown == count {
				return errors.Join(err, stream.Close())
			}
		}
		_ = stream.Close()
	}
}

// flowPrinter lines a stream up: a column grows to the widest text that it has had, within reason.
type flowPrinter struct {
	w      io.Writer
	paint  style.Style
	widths [6]int
	// wide keeps every label, and all of a path.
	wide bool
}

func (p *flowPrinter) print(f *admin.Flow) error {
	const widest = 40
	path, labels := style.Safe(f.Path), strings.Join(labelPairs(f.Caller.Labels), ",")
	if !p.wide {
		path, labels = style.Shorten(path, 60), style.FirstItems(labelPairs(f.Caller.Labels), max(widest/2, widest-1-len(f.Caller.Namespace)))
	}
	if f.Lost > 0 {
		fmt.Fprintln(p.w, p.paint.Warn(fmt.Sprintf("%d flows were lost: narrow the filters", f.Lost)))
	}
	what, result, took := cmp.Or(f.Host, f.Service), p.paint.Good("relayed"), milliseconds(f.Milliseconds)
	switch {
	case f.Verdict != "":
		if result, took = p.paint.Good(f.Verdict), "kernel"; inspect.Refusal(f.Verdict) {
			result = p.paint.Bad(f.Verdict)
		}
		what = fmt.Sprintf("%s %s:%d", f.Protocol, f.Service, f.Dialled.Port())
	case f.Protocol == "TCP":
		if what = fmt.Sprintf("TCP %s:%d", what, f.Dialled.Port()); inspect.FlowFailed(&f.Record) {
			result = p.paint.Bad("failed")
		}
	default:
		what, result = strings.TrimSpace(f.Method+" "+f.Host+path), paintStatus(p.paint, f.Status, strconv.Itoa(f.Status))
	}
	to := f.Destination
	if own, ok := strings.CutPrefix(to, f.Service+":"); ok {
		_, to, _ = strings.Cut(own, "/")
	}
	if to = p.paint.Accent(style.Safe(to)); f.Upstream.IsValid() {
		to = strings.TrimSpace(to + " " + f.Upstream.String())
	}
	cells := [len(p.widths)]string{
		cell(strings.TrimSpace(f.Caller.Namespace + " " + labels)), cell(what),
		style.Pad(result, len("steered")), p.paint.Dim(fmt.Sprintf("%6s", took)), cell(f.Route), "→ " + cmp.Or(to, "-"),
	}
	line := p.paint.Dim(f.Time.Local().Format("15:04:05.000"))
	for i, text := range cells {
		p.widths[i] = max(p.widths[i], min(style.Width(text), widest))
		line += "  " + style.Pad(text, p.widths[i])
	}
	_, err := fmt.Fprintln(p.w, strings.TrimRight(line+"  "+p.paint.Warn(style.Safe(remarks(f))), " "))
	return err
}

func remarks(f *admin.Flow) string {
	var all []string
	if f.Tries > 1 {
		all = append(all, fmt.Sprintf("%d tries", f.Tries))
	}
	if f.GRPCStatus != "" && f.GRPCStatus != "0" {
		all = append(all, "grpc-status "+f.GRPCStatus)
	}
	if f.Reason != "" {
		all = append(all, strings.TrimSuffix(f.Reason+": "+f.Detail, ": "))
	}
	if f.Audit != "" {
		all = append(all, "audited by "+f.Audit)
	}
	if f.DryRun != "" {
		all = append(all, "on dry run, "+f.DryRun)
	}
	return strings.Join(all, ", ")
}

// milliseconds writes a length of time in at most six columns.
func milliseconds(ms float64) string {
	switch {
	case ms < 9.995:
		return fmt.Sprintf("%.2fms", ms)
	case ms < 999.5:
		return fmt.Sprintf("%.0fms", ms)
	case ms < 100_000:
		return fmt.Sprintf("%.1fs", ms/1000)
	}
	return fmt.Sprintf("%.0fm", ms/float64(time.Minute.Milliseconds()))
}
