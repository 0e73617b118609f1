package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"sigs.k8s.io/yaml"

	"shunt/cmd/shunt/internal/style"
	"shunt/config/settings"
)

// The formats of -o.
const (
	asText = "text"
	asWide = "wide"
	asJSON = "json"
	asYAML = "yaml"
	asName = "name"
)

// output is a command's standard output, in the format that was asked for.
type output struct {
	cmd    *cobra.Command
	format string
}

// withOutput gives a command the flag -o. names says what -o name prints.
func withOutput(cmd *cobra.Command, names string) *output {
	o, formats := &output{cmd: cmd}, []string{asText, asWide, asJSON, asYAML, asName}
	cmd.Flags().VarP(settings.Choice(func(word string) { o.format = word }, formats...), "output", "o", "output format; name prints "+names)
	_ = cmd.RegisterFlagCompletionFunc("output", cobra.FixedCompletions(formats, cobra.ShellCompDirectiveNoFileComp))
	return o
}

func (o *output) isText() bool { return o.format == asText || o.format == asWide }

// sheet wraps prose only where the width is known, so that a message stays on one line for grep.
func (o *output) sheet() sheet {
	s := newSheet(o.cmd.OutOrStdout())
	if o.format == asWide {
		s.columns = 0
	}
	return s
}

// tableColumns is the usual width in a pipe too, since "kubectl exec" and ssh give a command no terminal. It is 0 for no limit.
func (o *output) tableColumns() int {
	if o.format == asWide {
		return 0
	}
	return cmp.Or(style.Columns(o.cmd.OutOrStdout()), style.UsualColumns)
}

// printData prints a report as JSON or YAML, or its names, once each.
func printData[T any](o *output, report T, names ...string) error {
	w := o.cmd.OutOrStdout()
	if o.format == asName {
		var lines []string
		seen := map[string]bool{"": true}
		for _, name := range names {
			if !seen[name] {
				seen[name], lines = true, append(lines, style.Safe(name))
			}
		}
		return printLines(w, lines)
	}
	text, err := marshal(report)
	if text = escapeControls(text); err == nil && o.format == asYAML {
		text, err = yaml.JSONToYAML(text)
	}
	if err == nil {
		_, err = w.Write(text)
	}
	return err
}

func marshal[T any](report T) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(report)
	return text.Bytes(), err
}

// escapeControls rewrites the characters that JSON allows in a string and that a YAML parser refuses or a terminal obeys.
func escapeControls(text []byte) (escaped []byte) {
	for _, r := range string(text) {
		if 0x7f <= r && r <= 0x9f || r == 0xfffe || r == 0xffff || unicode.Is(unicode.Bidi_Control, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, r)
		} else {
			escaped = utf8.AppendRune(escaped, r)
		}
	}
	return escaped
}

func printLines(w io.Writer, lines []string) (err error) {
	if len(lines) > 0 {
		_, err = fmt.Fprintln(w, strings.Join(lines, "\n"))
	}
	return err
}
