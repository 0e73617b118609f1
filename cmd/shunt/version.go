package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the linker, with -X main.version=.
var version string

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// addVersionFlag stands in for cobra's, whose text only a template can change. Templates call methods
// by name, so with one the linker keeps every exported method of every library.
func addVersionFlag(root *cobra.Command) {
	root.InitDefaultHelpFlag()
	asked, help := root.Flags().BoolP("version", "v", false, "version for shunt"), root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		if *asked {
			fmt.Fprintln(cmd.OutOrStdout(), "shunt", buildVersion())
		} else {
			help(cmd, args)
		}
	})
}

func newVersion() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs}
	out := withOutput(cmd, "the version alone")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		report := struct {
			Version  string `json:"version"`
			Go       string `json:"go"`
			Platform string `json:"platform"`
		}{buildVersion(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
		if !out.isText() {
			return printData(out, report, report.Version)
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "shunt %s (%s, %s)\n", report.Version, report.Go, report.Platform)
		return err
	}
	return cmd
}
