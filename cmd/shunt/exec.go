package main

import (
	"errors"

	"github.com/spf13/cobra"

	"shunt/config/model"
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
while the daemon is down, and from any network namespace.`,
		Example: "  shunt exec -- curl http://10.96.0.10/\n  shunt exec --namespace shop --label app=cart --user nobody -- ./cart",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a command to run")
			}
			return nil
		},
	}
	var labels map[string]string
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	namespace := flags.StringP("namespace", "n", "default", "the workload's `namespace`")
	flags.VarP(settings.Labels(&labels), "label", "l", "a label of the workload; repeatable")
	user := flags.StringP("user", "u", "", "run as this `user[:group]`, by name or number")
	s := withSettings(cmd, settings.RunDir)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *namespace == "" {
			return usageError(errors.New("--namespace must not be empty"))
		}
		err := command.Exec(cmd.Context(), command.Spec{
			RunDir: s.RunDir, Caller: model.Caller{Namespace: *namespace, Labels: labels}, User: *user, Args: args,
		})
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
