package main

import (
	"errors"

	"github.com/spf13/cobra"

	"shunt/internal/rundir"
)

// recordingFailure makes "shunt run" leave the error that ends it in the run folder, for "shunt doctor".
func recordingFailure(run *cobra.Command) *cobra.Command {
	for _, step := range []*func(*cobra.Command, []string) error{&run.PreRunE, &run.RunE} {
		do := *step
		*step = func(cmd *cobra.Command, args []string) error {
			err := do(cmd, args)
			if exit, ok := errors.AsType[exitError](err); err != nil && (!ok || exit.err != nil) {
				recordFailure(rundir.Dir(cmd.Flag("run-dir").Value.String()), err)
			}
			return err
		}
	}
	return run
}

// recordFailure leaves a folder alone in which another daemon steers on: that one's end will not have this cause.
func recordFailure(dir rundir.Dir, cause error) {
	lock, err := dir.LockAbandoned()
	if err == nil {
		defer lock.Close()
	}
	if !errors.Is(err, rundir.ErrLocked) {
		_ = dir.SetFailure(cause) // The error is printed in any case.
	}
}
