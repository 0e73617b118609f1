package main

import (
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
	format := withOutput(cmd, "the checks that fail")
	s := withSettings(cmd, settings.RunDir, settings.Host)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		out := format.sheet()
		marks := map[doctor.Result]string{doctor.OK: out.Good("ok"), doctor.Warning: out.Warn("warning"), doctor.Failed: out.Bad("failed"), doctor.Skipped: out.Dim("skipped")}
		report := struct {
			Healthy bool           `json:"healthy"`
			Checks  []doctor.Check `json:"checks"`
		}{Healthy: true}
		var failed []string
		for check := range doctor.Examine(ctx, s) {
			report.Healthy, report.Checks = report.Healthy && check.Result != doctor.Failed, append(report.Checks, check)
			if check.Result == doctor.Failed {
				failed = append(failed, check.Name)
			}
			if !format.isText() {
				continue
			}
			out.hang(style.Pad(marks[check.Result], 9)+style.Pad(out.Bold(check.Name), 12), style.Safe(check.Detail))
			if check.Remedy != "" {
				out.hang(style.Pad("", 21)+out.Warn("→")+" ", style.Safe(check.Remedy))
			}
		}
		if !format.isText() {
			if err := printData(format, report, failed...); err != nil {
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
