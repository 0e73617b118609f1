package main

import (
	"errors"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/demo"
)

func newDemo() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Steer real traffic in a throwaway network namespace",
		Long: `Start backends and a daemon in a network namespace and a cgroup of their own, send
real requests through a few rules, and print what was measured. It needs root,
touches nothing else on the machine, and exits with 1 if an outcome is wrong.

With --ui the traffic then goes on until Ctrl-C, behind the page of "shunt ui".`,
		Args: cobra.NoArgs,
	}
	stage := cmd.Flags().String(demo.StageFlag, "", "")
	_ = cmd.Flags().MarkHidden(demo.StageFlag)
	withPage := cmd.Flags().Bool("ui", false, "keep the traffic running, and serve a live page of it on loopback")
	listen := withPagePort(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		var page demo.Page
		if *withPage {
			server, err := listen()
			if err != nil {
				return err
			}
			page = server
		} else if cmd.Flags().Changed("port") {
			return usageError(errors.New("--port needs --ui"))
		}
		return demo.Run(ctx, *stage, page, cmd.InOrStdin(), cmd.OutOrStdout())
	}
	return cmd
}
