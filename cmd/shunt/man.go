package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"shunt/config/settings"
)

func newMan() *cobra.Command {
	return &cobra.Command{
		Use: "man", Short: "Print the manual page, in roff", Hidden: true, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := io.WriteString(cmd.OutOrStdout(), manual(cmd.Root()))
			return err
		},
	}
}

// roff escapes text, so that no line of it is a request and what is copied from the page works in a shell.
func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "\n.", "\n\\&.").Replace("\n" + text)
	return strings.ReplaceAll(text[1:], "\n\n", "\n.PP\n")
}

func manual(root *cobra.Command) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH SHUNT 1 \"\" \"shunt %s\"\n.nh\n.ad l\n.SH NAME\nshunt \\- %s\n", roff(buildVersion()), roff(root.Short))
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B shunt\n.I command\n.RI [ flags ]\n.SH DESCRIPTION\n%s\n.SH COMMANDS\n", roff(root.Long))
	describeCommands(&page, root, map[string]bool{})
	fmt.Fprintf(&page, `.SH ENVIRONMENT
.TP
.B SHUNT_*
A setting, such as SHUNT_RUN_DIR for \-\-run\-dir. A flag overrides it, and it overrides the settings file.
.TP
.B COLUMNS
The width that output is fitted to. Without it that is the terminal's, and for a table in a pipe 80.
.TP
.B NO_COLOR
Turns colour off.
.SH FILES
.TP
.I %s
Settings. The keys are the flags of shunt run.
.SH EXIT STATUS
0 for success, 1 for a failure, and 2 for wrong usage.
`, settings.DefaultFile)
	return page.String()
}

// describeCommands describes a flag under the first command that has it, which seen remembers.
func describeCommands(page io.Writer, parent *cobra.Command, seen map[string]bool) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		about := cmp.Or(cmd.Long, cmd.Short+".")
		if parent.Name() == "get" {
			about = cmd.Short + ". It is also spelled " + strings.Join(cmd.Aliases, ", ") + "."
		}
		fmt.Fprintf(page, ".SS %s\n%s\n", roff(cmd.UseLine()), roff(about))
		if cmd.Example != "" {
			fmt.Fprintf(page, ".PP\n.EX\n%s\n.EE\n", roff(cmd.Example))
		}
		var shared []string
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			switch key := flag.Name + flag.Usage; {
			case flag.Hidden || flag.Name == "help":
			case seen[key]:
				shared = append(shared, "--"+flag.Name)
			default:
				seen[key] = true
				describeFlag(page, flag)
			}
		})
		if len(shared) > 0 {
			fmt.Fprintf(page, ".PP\nAs above: %s.\n", roff(strings.Join(shared, ", ")))
		}
		if cmd.Name() != "completion" {
			describeCommands(page, cmd, seen)
		}
	}
}

func describeFlag(page io.Writer, flag *pflag.Flag) {
	names := "--" + flag.Name
	if flag.Shorthand != "" {
		names = "-" + flag.Shorthand + ", " + names
	}
	value, usage := pflag.UnquoteUsage(flag)
	switch flag.DefValue {
	case "", "false", "0", "[]":
	default:
		usage += " (default: " + flag.DefValue + ")"
	}
	fmt.Fprintf(page, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
}
