package main

import (
	"cmp"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"shunt/cmd/shunt/internal/doctor"
	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
)

func newDoctor() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [flags] [CHECK]...",
		Short: "Check that this host can steer traffic, and say why shunt did not start",
		Long: `Check the kernel, privileges, the settings, cgroup2, bpffs, other programs on the cgroup
and any running daemon, and say why the systemd service or the last daemon did not start.
Also steer a real connection and a real request, in a throwaway network namespace and
cgroup. Each failure comes with its remedy, and makes the exit code 1.

With the names of some checks, it makes only those and the ones that they need. With
broken settings it checks only those and the service, and the exit code is 2.`,
		Example: "  shunt doctor\n  shunt doctor service settings",
		Args:    cobra.OnlyValidArgs, ValidArgs: doctor.Names(),
	}
	format := withOutput(cmd, "the checks that fail")
	s := new(settings.Settings)
	load := s.Bind(cmd.Flags(), settings.RunDir, settings.Host)
	cmd.RunE = func(cmd *cobra.Command, only []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		out := format.sheet()
		marks := map[doctor.Result]string{doctor.OK: out.Good("ok"), doctor.Warning: out.Warn("warning"), doctor.Failed: out.Bad("failed"), doctor.Skipped: out.Dim("skipped")}
		report := struct {
			Healthy bool           `json:"healthy"`
			Checks  []doctor.Check `json:"checks"`
		}{Healthy: true}
		var failed []string
		subject, verdict := subjectOf(cmd, s, load), errReported
		// Broken settings may have said where things are, so the other checks could look in the wrong place.
		if subject.Unsettled != nil {
			only, verdict = []string{"settings", "service"}, exitError{code: exitUsage}
		}
		for check := range doctor.Examine(ctx, subject, only...) {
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
			return verdict
		}
		return nil
	}
	return cmd
}

// subjectOf makes broken settings a finding, where for other commands they are the end.
func subjectOf(cmd *cobra.Command, s *settings.Settings, load func() error) doctor.Subject {
	subject := doctor.Subject{Settings: s, Daemon: new(settings.Settings)}
	own, flags := load(), pflag.NewFlagSet("", pflag.ContinueOnError)
	loadAll := subject.Daemon.Bind(flags, settings.All...)
	_ = flags.Set("settings", cmd.Flag("settings").Value.String())
	subject.Unsettled = cmp.Or(loadAll(), own)
	// The service takes its run folder from the default settings file, and not from this command's flags or variables.
	named := cmd.Flags().Changed("run-dir") || os.Getenv("SHUNT_RUN_DIR") != "" || s.File() != settings.DefaultFile
	subject.OtherRunDir = named && filepath.Clean(s.RunDir) != cmd.Flag("run-dir").DefValue
	return subject
}
