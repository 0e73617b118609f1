package main

import (
	"github.com/spf13/cobra"

	"shunt/config/settings"
)

// withSettings gives a command the flags of some groups. The Settings are complete when its RunE is called.
func withSettings(cmd *cobra.Command, groups ...settings.Group) *settings.Settings {
	s := new(settings.Settings)
	load := s.Bind(cmd.Flags(), groups...)
	cmd.PreRunE = func(*cobra.Command, []string) error { return load() }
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
