package main

import (
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"shunt/config/settings"
	"shunt/daemon"
	"shunt/internal/bpffs"
)

func newCleanup() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cleanup",
		Short: "Remove all of shunt's kernel state",
		Long: `Detach the programs, and remove the pins, the cgroups that shunt made and the run
folder. The daemon must have stopped. Commands that "shunt exec" started carry on, unsteered.`,
		Args: cobra.NoArgs,
	}
	s := withSettings(cmd, settings.RunDir, settings.Host)
	cmd.RunE = func(*cobra.Command, []string) error {
		bpffs.Node{PID: 1, Dir: s.NodeBPFFS}.Reach(s.Pins)
		return daemon.Cleanup(s.RunDir, s.Pins)
	}
	return cmd
}

// newIdle keeps a pod of the uninstalling DaemonSet alive, as the image has no other program.
func newIdle() *cobra.Command {
	return &cobra.Command{
		Use: "idle", Short: "Wait to be stopped", Hidden: true, Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			<-ctx.Done()
		},
	}
}
