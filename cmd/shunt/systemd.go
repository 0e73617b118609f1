package main

import (
	"bytes"
	"cmp"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"shunt/cmd/shunt/internal/style"
	"shunt/config"
	"shunt/config/model"
	"shunt/config/settings"
	"shunt/daemon"
	"shunt/internal/cgroup"
)

// newSystemd has the commands that only systemd runs.
func newSystemd() *cobra.Command {
	cmd := &cobra.Command{Use: "systemd", Short: "What the service and its generator run", Hidden: true, Args: cobra.NoArgs}
	cmd.AddCommand(&cobra.Command{
		Use: "generate FOLDER", Short: "Write the gates of the selected services", Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return daemon.GenerateGates(args[0], readWorkloads) },
	}, &cobra.Command{
		Use: "gate [SLICE]", Short: "Wait until the calling service is steered", Args: cobra.MaximumNArgs(1),
		Run: func(cmd *cobra.Command, args []string) {
			if err := daemon.PassGate(cmd.Context(), cmp.Or(args...)); err != nil {
				warnInJournal(err)
			}
		},
	}, &cobra.Command{
		Use: "outlast", Short: "Wait for the steered units that are stopping", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return daemon.OutlastUnits(cmd.Context()) },
	})
	return cmd
}

// readWorkloads returns those in the rule files that the settings name. It parses no file that cannot have one.
func readWorkloads() ([]*model.Workload, error) {
	var s settings.Settings
	if err := s.Bind(pflag.NewFlagSet("", pflag.ContinueOnError), settings.Daemon, settings.Rules)(); err != nil {
		return nil, err
	}
	inputs, _ := readInputs(s.Config, bytes.NewReader(nil)) // The daemon reports what is wrong with them.
	inputs = slices.DeleteFunc(inputs, func(input config.Input) bool { return !bytes.Contains(input.Data, []byte("Workload")) })
	loaded, _ := config.Load(s.Rules, inputs...)
	return loaded.Workloads, nil
}

// warnInJournal is for a gate, whose own streams are the service's: perhaps a client's socket, or a file of data.
// It names the unit, which journald cannot find once the process has ended.
func warnInJournal(reason error) {
	own, _ := cgroup.Of(os.Getpid())
	if journal, err := net.Dial("unixgram", "/run/systemd/journal/socket"); err == nil {
		_ = journal.SetDeadline(time.Now().Add(100 * time.Millisecond)) // A journald that is stuck must not hold up the service.
		fmt.Fprintf(journal, "PRIORITY=4\nSYSLOG_IDENTIFIER=shunt\nOBJECT_SYSTEMD_UNIT=%s\nMESSAGE=%[1]s goes on without waiting for shunt: %s\n",
			cgroup.UnitOf(own), style.Safe(reason.Error()))
		journal.Close()
	}
}
