// Command shunt steers the connections that a node's workloads open, by Istio, Consul and Envoy rules.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/daemon"
)

// The exit codes, beside 0.
const (
	exitFailure = 1
	exitUsage   = 2
)

// exitError ends the program with a code. If err is nil, the command has said all there is to say.
type exitError struct {
	code int
	err  error
}

func (e exitError) Error() string { return fmt.Sprint(e.err) }

// errReported is the failure of a command that has printed why.
var errReported = exitError{code: exitFailure}

func usageError(err error) error { return exitError{exitUsage, err} }

func main() {
	os.Exit(execute(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func init() { cobra.EnableCommandSorting = false }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "shunt",
		Short: "Steer a node's connections by Istio, Consul and Envoy rules",
		Long: `shunt steers the connections that workloads on this node open, by existing Istio,
Consul and Envoy rule files. The kernel decides what it can inside connect(2),
and only traffic that needs a rule about its contents passes the proxy.

To see it work, run "sudo shunt demo".`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	addVersionFlag(root)
	root.AddCommand(
		recordingFailure(newRun()),
		newExec(),
		newValidate(),
		newReload(),
		newExplain(),
		newStatus(),
		newGet(),
		newWatch(),
		newTop(),
		newUI(),
		newDoctor(),
		newCleanup(),
		newSigner(),
		newIdle(),
		newSystemd(),
		newDemo(),
		newVersion(),
		newMan(),
	)
	return root
}

func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	addCompletion(root)
	// The service's main process must outlast wrong flags and settings.
	if cmd, _, _ := root.Find(args); cmd != nil && cmd.Name() == "run" {
		// A daemon has no use for the other commands and their flags.
		root.ResetCommands()
		root.AddCommand(cmd)
		if code, isKeeper := daemon.Keep(slog.New(slog.NewTextHandler(stderr, nil))); isKeeper {
			return code
		}
	}
	// Whatever fails before a command's RunE is wrong usage.
	exit := exitError{code: exitUsage}
	onRun(root, func() { exit.code = exitFailure })
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if exit.err = err; errors.As(err, &exit) && exit.err == nil {
		return exit.code
	}
	daemon.TellKeeper(exit)
	fmt.Fprintln(stderr, style.For(stderr).Bad("shunt:"), safeLines(strings.TrimSpace(exit.Error())))
	if exit.code == exitUsage {
		fmt.Fprintf(stderr, "Run \"%s --help\" for usage.\n", cmd.CommandPath())
	}
	return exit.code
}

// safeLines is for errors, which may quote files and have several lines.
func safeLines(text string) string {
	lines := strings.Split(text, "\n")
	for i := range lines {
		lines[i] = style.Safe(lines[i])
	}
	return strings.Join(lines, "\n")
}

// onRun calls started before the RunE of a command or of any below it.
func onRun(cmd *cobra.Command, started func()) {
	cmd.Flags().SortFlags = false
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			started()
			return run(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		onRun(child, started)
	}
}

// addCompletion adds cobra's command, and makes a missing or unknown shell an error.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.RunE = func(*cobra.Command, []string) error {
			return usageError(errors.New("name a shell: bash, zsh, fish or powershell"))
		}
	}
}
