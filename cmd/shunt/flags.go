package main

import (
	"strings"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
	"shunt/daemon/admin"
)

// withSettings gives a command the flags of some groups. The Settings are complete when its RunE is called.
func withSettings(cmd *cobra.Command, groups ...settings.Group) *settings.Settings {
	s := new(settings.Settings)
	load := s.Bind(cmd.Flags(), groups...)
	cmd.PreRunE = func(*cobra.Command, []string) error { return load() }
	return s
}

// withDaemon is withSettings for a command that asks the daemon. A settings file that has
// broken since that started is then only a warning, as the daemon is what one wants to know about.
func withDaemon(cmd *cobra.Command, groups ...settings.Group) *settings.Settings {
	s := withSettings(cmd, append([]settings.Group{settings.RunDir}, groups...)...)
	load := cmd.PreRunE
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		unsettled := load(cmd, args)
		if unsettled == nil || cmd.Flags().Changed("config") {
			return unsettled
		}
		if status, err := ask[admin.Status](cmd.Context(), s.RunDir, admin.StatusPath); err != nil || status.Settings.Error == "" || status.Settings.Path != s.File() {
			return unsettled
		}
		notes := newSheet(cmd.ErrOrStderr())
		for line := range strings.SplitSeq(unsettled.Error(), "\n") {
			notes.hang(notes.Warn("warning")+": ", style.Safe(line))
		}
		return nil
	}
	return s
}

// withNamespace gives a command kubectl's -n and -A. It returns a function that gives the namespace, or "" for all.
func withNamespace(cmd *cobra.Command, usage string) func() string {
	namespace := cmd.Flags().StringP("namespace", "n", "", usage)
	all := cmd.Flags().BoolP("all-namespaces", "A", false, "every namespace, as by default; it overrides --namespace")
	_ = cmd.RegisterFlagCompletionFunc("namespace", cobra.NoFileCompletions)
	return func() string {
		if *all {
			return ""
		}
		return *namespace
	}
}
