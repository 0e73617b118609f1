package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
	"shunt/daemon/admin"
)

// reloadPatience is below the 90 seconds that systemd allows.
const reloadPatience = time.Minute

func newReload() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Have the daemon read its rule files again, and say what came of it",
		Long: `Have the daemon read its rule files again and reopen the access log, and wait until
the good files are in force. This is what "systemctl reload shunt" runs.

The exit code is 0 only if all that is on disk is in force. It is 1 if a file has an
error and so keeps its last good version, if the rules do not fit, or if the settings
file is broken or has changed, which takes a restart.`,
		Args: cobra.NoArgs,
	}
	out := withOutput(cmd, "the files that are not in force as written")
	s := new(settings.Settings)
	load := s.Bind(cmd.Flags(), settings.RunDir)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		adoptFlags(cmd.Flags(), os.Getenv("MAINPID"))
		// Broken settings must not keep the good rules out. The daemon reports them.
		unsettled := load()
		ctx, cancel := context.WithTimeout(cmd.Context(), reloadPatience)
		defer cancel()
		outcome, err := admin.Call[admin.Reload](ctx, s.RunDir, http.MethodPost, admin.ReloadPath)
		if err != nil {
			return errors.Join(err, unsettled)
		}
		if out.isText() {
			printReload(out.sheet(), &outcome)
		} else {
			names := []string{outcome.Settings.Path}
			for _, input := range outcome.Broken {
				names = append(names, input.Name)
			}
			err = printData(out, outcome, names...)
		}
		if err == nil && !outcome.OK {
			return errReported
		}
		return err
	}
	return cmd
}

// adoptFlags finds the daemon of a unit whose ExecStart= names its own run folder or settings. systemd gives ExecReload= the pid.
func adoptFlags(own *pflag.FlagSet, pid string) {
	line, err := os.ReadFile("/proc/" + pid + "/cmdline")
	if pid == "" || err != nil {
		return
	}
	daemons := newRun().Flags()
	_ = daemons.Parse(strings.Split(string(line), "\x00")[1:])
	for _, name := range []string{"run-dir", "settings"} {
		if daemons.Changed(name) && !own.Changed(name) {
			_ = own.Set(name, daemons.Lookup(name).Value.String())
		}
	}
}

func printReload(s sheet, outcome *admin.Reload) {
	printDiagnostics(s, outcome.Diagnostics, nil)
	for _, trouble := range outcome.Troubles() {
		s.hang(s.Bad("failed")+": ", style.Safe(trouble))
	}
	switch {
	case outcome.Refused != "":
	case len(outcome.Broken) > 0:
		s.hang("", "Any other rule file is in force as it is written.")
	case !outcome.OK:
		s.hang("", "Every rule file is in force as it is written.")
	default:
		s.hang(s.Good("ok")+": ", fmt.Sprintf("%s in force, generation %d", plural(outcome.Files, "rule file"), outcome.Generation))
	}
}
