package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"shunt/config/settings"
	"shunt/daemon"
	"shunt/l7/accesslog"
)

func newRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run [flags] [PATH]...",
		Short: "Run the daemon",
		Long: `Steer a cgroup and all below it by the rules of some files, of a cluster or of Consul.
A second "shunt run" on the same run folder takes over from the first, and drops
no connection. The kernel goes on steering after the daemon has stopped, until
"shunt cleanup". With --own-pod, a daemon whose pod leaves the node for good
hands the traffic back and cleans up by itself.

SIGHUP reads the rule files again and reopens the access log. SIGUSR2 starts the
binary again, which takes over. SIGTERM drains, and a second one stops at once.

In the systemd service, "shunt run" is a small parent that holds the listeners and
runs the daemon as its child. A daemon run by hand does not take over from that.

Each flag is also a SHUNT_* variable, and a key of the settings file.`,
		Example: "  shunt run --config rules/ --dns\n  shunt run --kubernetes --node-name worker-1",
	}
	s := withSettings(cmd, settings.All...)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		s.Config = append(s.Config, paths...)
		// A reader of the log that stalls must not hold up rule changes.
		lines := accesslog.NewQueue(cmd.ErrOrStderr())
		defer lines.Flush(2 * time.Second)
		log := newLogger(lines, s)
		ctx, stop := context.WithCancel(cmd.Context())
		defer stop()
		reload, force := make(chan os.Signal, 1), make(chan struct{})
		signal.Notify(reload, syscall.SIGHUP)
		// A reader of the log that goes away must not take the daemon with it.
		signal.Ignore(syscall.SIGPIPE)
		handleSignals(stop, force, log)
		err := daemon.Run(ctx, daemon.Options{Settings: s, Version: buildVersion(), Log: log, Stdout: cmd.OutOrStdout(), Reload: reload, Force: force})
		if errors.Is(err, daemon.ErrNoSource) {
			return usageError(err)
		}
		return err
	}
	return cmd
}

func newLogger(w io.Writer, s *settings.Settings) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(s.LogLevel)) // The flag allows only slog's words.
	if s.LogJSON {
		return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level}))
	}
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level}))
}

func handleSignals(stop func(), force chan<- struct{}, log *slog.Logger) {
	stops, upgrades := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, syscall.SIGINT)
	signal.Notify(upgrades, syscall.SIGUSR2)
	go func() {
		<-stops
		stop()
		<-stops
		close(force)
	}()
	// The path is taken now, since an upgrade replaces the file.
	path, _ := os.Executable()
	go func() {
		for range upgrades {
			if daemon.AskKeeper() {
				continue
			}
			successor := exec.Command(path, os.Args[1:]...)
			successor.Stdout, successor.Stderr = os.Stdout, os.Stderr
			log.Info("starting a successor", "path", path)
			if err := successor.Run(); err != nil {
				log.Error("the successor has failed", "error", err)
			}
		}
	}()
}
