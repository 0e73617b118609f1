package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"shunt/config/settings"
	"shunt/daemon/workload/command"
)

// As env(1) and shells have them.
const (
	exitNotExecutable = 126
	exitNotFound      = 127
)

func newExec() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec [flags] -- COMMAND [ARG]...",
		Short: "Run a command as a workload",
		Long: `Run a command in a new child of the steered cgroup. The command takes the place of
this process, so its streams, signals and exit code are its own. This works
while the daemon is down, and from any network namespace.

As the ExecStart= of a systemd service, the command stays in the service's cgroup,
and the whole service is steered. It then needs no root.`,
		Example: "  shunt exec -- curl http://10.96.0.10/\n  shunt exec --namespace shop --label app=cart --user nobody -- ./cart",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a command to run")
			}
			return nil
		},
	}
	var spec command.Spec
	complete := spec.Bind(cmd.Flags())
	s := withSettings(cmd, settings.RunDir)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := complete(); err != nil {
			return usageError(err)
		}
		spec.RunDir, spec.Args = s.RunDir, args
		spec.Warn = func(text string) { fmt.Fprintln(cmd.ErrOrStderr(), "shunt:", safeLines(text)) }
		err := command.Exec(cmd.Context(), spec)
		switch {
		case errors.Is(err, command.ErrNotFound):
			return exitError{exitNotFound, err}
		case errors.Is(err, command.ErrNotExecutable):
			return exitError{exitNotExecutable, err}
		}
		return err
	}
	return cmd
}
