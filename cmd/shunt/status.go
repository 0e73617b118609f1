package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/model"
	"shunt/daemon"
	"shunt/daemon/admin"
)

// answerPatience is how long a command waits for the daemon's report.
const answerPatience = 10 * time.Second

func newStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say whether traffic is being steered, and what is wrong",
		Long:  "Report the state of the daemon. The exit code is 0 once it is steering traffic,\neven while a source of rules is stale or some workload cannot be steered.",
		Args:  cobra.NoArgs,
	}
	out := withOutput(cmd, "the files, sources and workloads in trouble")
	s := withDaemon(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := ask[admin.Status](cmd.Context(), s.RunDir, admin.StatusPath)
		if err == nil && s.Instance != "" && s.Instance != status.Instance {
			status.Ready, status.Reason = false, "the daemon that serves is not the instance "+s.Instance
		}
		if err != nil {
			status.Lease, err = withLease(s.RunDir, err)
		}
		switch {
		case !out.isText():
			if err != nil {
				status = admin.Status{Reason: err.Error(), Lease: status.Lease}
			}
			if err := printData(out, status, troubled(&status)...); err != nil {
				return err
			}
		case err != nil:
			return err
		default:
			printStatus(out.sheet(), &status)
		}
		if !status.Ready {
			return errReported
		}
		return nil
	}
	return cmd
}

// withLease adds to the error of a daemon that does not answer what the kernel does meanwhile.
func withLease(runDir string, silence error) (*admin.Lease, error) {
	held, err := daemon.LeaseInForce(runDir)
	if held == nil || err != nil {
		return nil, silence // A user who may not ask the daemon may not read the kernel's maps either.
	}
	return held, fmt.Errorf("%w; the lease %s", silence, held)
}

func troubled(s *admin.Status) (names []string) {
	names = []string{s.Settings.Path}
	for _, input := range s.Rules.Broken {
		names = append(names, input.Name)
	}
	for _, source := range s.Rules.Sources {
		if source.Stale {
			names = append(names, "source/"+source.Name)
		}
	}
	for _, fault := range s.Unsteered {
		names = append(names, "workload/"+fault.Name)
	}
	for _, w := range s.Idle {
		names = append(names, "workload/"+w.Name)
	}
	return names
}

func printStatus(out sheet, s *admin.Status) {
	paint := out.Style
	row := func(name, format string, args ...any) {
		out.hang(style.Pad(paint.Bold(name), 10)+" ", fmt.Sprintf(format, args...))
	}
	ago := func(t time.Time) time.Duration { return time.Since(t).Round(time.Second) }
	switch {
	case !s.Ready:
		row("state", "%s: %s", paint.Bad("not ready"), s.Reason)
	case len(s.Unsteered) > 0:
		row("state", "%s: %s should be steered and cannot be", paint.Bad("degraded"), plural(len(s.Unsteered), "workload"))
	case identityTrouble(s.Identity) != "":
		row("state", "%s, %s", paint.Good("steering"), paint.Warn(identityTrouble(s.Identity)))
	case s.Lease != nil && s.Lease.Expired:
		row("state", "%s, %s", paint.Good("steering"), paint.Warn("but not the cluster's Services"))
	case slices.ContainsFunc(s.Rules.Sources, func(source admin.Source) bool { return source.Stale }):
		row("state", "%s, %s", paint.Good("steering"), paint.Warn("by rules that may be out of date"))
	case len(s.Rules.Broken) > 0 || s.Rules.Count(model.Error) > 0 || s.Rules.Refused != "":
		row("state", "%s, %s", paint.Good("steering"), paint.Warn("but not by all the rules as they are written"))
	case len(s.Filtered) > 0:
		row("state", "%s, %s", paint.Good("steering"), paint.Warn("but an IP filter stops some traffic"))
	case len(s.Idle) > 0:
		row("state", "%s, %s", paint.Good("steering"), paint.Warn("with "+plural(len(s.Idle), "idle Workload")))
	default:
		row("state", "%s", paint.Good("steering"))
	}
	row("daemon", "%s, pid %d, up %v", s.Version, s.PID, ago(s.Started))
	row("cgroup", "%s, %s", s.Cgroup, plural(s.Workloads, "workload"))
	for _, fault := range s.Unsteered {
		row("unsteered", "%s, for %v: %s", cell(fault.Name), ago(fault.Since), paint.Bad(cell(fault.Reason)))
	}
	for _, loss := range s.Filtered {
		row("filtered", "%s", paint.Warn(cell(loss.String())))
	}
	for _, w := range s.Idle {
		row(string(w.State), "%s", paint.Warn(cell(w.String())))
	}
	if s.NRI != nil && s.NRI.Connected {
		row("nri", "%s", cell(s.NRI.String()))
	} else if s.NRI != nil {
		row("nri", "%s", paint.Warn(cell(s.NRI.String())))
	}
	if trouble := s.Settings.Trouble(); trouble != "" {
		row("settings", "%s", paint.Warn(cell(trouble)))
	}
	if s.PinsProblem != "" {
		row("pins", "%s", paint.Warn(cell(s.PinsProblem)))
	}
	if s.Metrics != "" {
		row("metrics", "http://%s/metrics", s.Metrics)
	}
	if s.Lease != nil {
		row("lease", "%s", s.Lease)
	}
	printIdentity(row, paint, s.Identity)
	rules := &s.Rules
	for _, source := range rules.Sources {
		note := ""
		if source.Restored {
			note = paint.Warn(" saved by the last run; the source has not been read yet")
		} else if !source.Synced {
			note = paint.Warn("; the source has not been read yet")
		}
		row("source", "%s: %s%s", source.Name, plural(source.Inputs, "input"), note)
		if source.Stale {
			row("", "%s", paint.Bad(style.Safe(source.Staleness())))
		} else if source.Limited != "" {
			row("", "%s", paint.Warn(style.Safe(source.Limited)))
		}
		if source.Unwritten != "" {
			row("", "%s", paint.Warn("cannot write the status of Gateway API objects: "+style.Safe(source.Unwritten)))
		} else if source.Writer {
			row("", "this daemon writes the status of Gateway API objects")
		}
	}
	if rules.Generation > 0 {
		row("rules", "generation %d, applied %v ago", rules.Generation, ago(rules.Applied))
		row("services", "%d with %s; %s in the kernel, %d through the proxy",
			rules.Services, plural(rules.Endpoints, "endpoint"), plural(rules.KernelPorts, "port"), rules.ProxyPorts)
	}
	printChecks(row, paint, s.Checks)
	if rules.Refused != "" {
		row("refused", "%s; the rules before stay in force", paint.Bad(style.Safe(rules.Refused)))
	}
	for _, l := range s.Listeners {
		state := "open"
		if l.Error != "" {
			state = paint.Bad(l.Error)
		}
		row("listener", "%s (%s): %s", l.Label(), style.Safe(l.Name), state)
	}
	for _, input := range rules.Broken {
		row("broken", "%s", paint.Warn(cell(input.Consequence())))
	}
	if len(rules.Diagnostics) > 0 {
		row("problems", "%s, %s", plural(rules.Count(model.Error), "error"), plural(rules.Count(model.Warning), "warning"))
		printDiagnostics(out, rules.Diagnostics, nil)
	}
}
