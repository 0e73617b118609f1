package main

import (
	"fmt"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/doctor"
	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
)

func newDoctor() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check that this host can steer traffic",
		Long: `Check the kernel, privileges, cgroup2, bpffs, other programs on the cgroup and any
running daemon. Then steer a real connection and a real request, in a throwaway network
namespace and cgroup. Each failure comes with its remedy, and makes the exit code 1.`,
		Args: cobra.NoArgs,
	}
	asJSON := withOutput(cmd)
	s := withSettings(cmd, settings.RunDir, settings.Host)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		out := sheet{cmd.OutOrStdout(), style.For(cmd.OutOrStdout())}
		marks := map[doctor.Result]string{doctor.OK: out.Good("ok"), doctor.Warning: out.Warn("warning"), doctor.Failed: out.Bad("failed"), doctor.Skipped: out.Dim("skipped")}
		report := struct {
			Healthy bool           `json:"healthy"`
			Checks  []doctor.Check `json:"checks"`
		}{Healthy: true}
		for check := range doctor.Examine(ctx, s) {
			report.Healthy, report.Checks = report.Healthy && check.Result != doctor.Failed, append(report.Checks, check)
			if *asJSON {
				continue
			}
			fmt.Fprintln(out.w, style.Pad(marks[check.Result], 8), style.Pad(out.Bold(check.Name), 11), style.Safe(check.Detail))
			if check.Remedy != "" {
				fmt.Fprintln(out.w, style.Pad("", 20), out.Warn("→"), style.Safe(check.Remedy))
			}
		}
		if *asJSON {
			if err := printJSON(out.w, report); err != nil {
				return err
			}
		}
		if !report.Healthy {
			return errReported
		}
		return nil
	}
	return cmd
}
