package main

import (
	"encoding/json"
	"io"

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

// withOutput gives a command the flag -o, and returns whether it says json.
func withOutput(cmd *cobra.Command) *bool {
	asJSON := new(bool)
	cmd.Flags().VarP(settings.Choice(func(word string) { *asJSON = word == "json" }, "text", "json"), "output", "o", "output format")
	_ = cmd.RegisterFlagCompletionFunc("output", cobra.FixedCompletions([]string{"text", "json"}, cobra.ShellCompDirectiveNoFileComp))
	return asJSON
}

func printJSON[T any](w io.Writer, report T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(report)
}
