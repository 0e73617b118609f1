package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"shunt/config"
	"shunt/config/model"
	"shunt/test/pages"
)

// invocation is a call of shunt in a shell line.
type invocation struct {
	args []string
	// alone says that it needs neither root, nor a pipe, nor a cluster.
	alone bool
}

var (
	shellWord = regexp.MustCompile(`(?:'[^']*'|"[^"]*"|[^\s'"|;&])+|[|;&]+`)
	quoted    = regexp.MustCompile(`'[^']*'|"[^"]*"`)
	// runners come before a command's name.
	runners  = regexp.MustCompile(`^(sudo|-E|do|then|time|--|\w+=.*)$`)
	redirect = regexp.MustCompile(`^\d?[<>]`)
)

func shuntCalls(line string) (calls []invocation) {
	previous, alone, inCall := "", true, false
	for _, word := range shellWord.FindAllString(line, -1) {
		switch {
		case word[0] == '#':
			return calls
		case strings.ContainsAny(word[:1], "|;&"):
			word, alone, inCall = "", word != "|", false
		case redirect.MatchString(word):
			inCall = false
		case inCall:
			last := &calls[len(calls)-1]
			last.args = append(last.args, quoted.ReplaceAllStringFunc(word, func(text string) string { return text[1 : len(text)-1] }))
		case filepath.Base(word) == "shunt" && (previous == "" || runners.MatchString(previous)):
			calls, inCall = append(calls, invocation{alone: alone && previous == ""}), true
		}
		previous = word
	}
	return calls
}

// parse holds the call to the real command tree.
func (c invocation) parse() (*cobra.Command, error) {
	root := newRoot()
	root.InitDefaultHelpCmd()
	addCompletion(root)
	cmd, rest, err := root.Find(c.args)
	if err != nil {
		return nil, err
	}
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	if err := cmd.ParseFlags(rest); err != nil || cmd.Flags().Changed("help") {
		return cmd, err
	}
	return cmd, errors.Join(cmd.ValidateArgs(cmd.Flags().Args()), cmd.ValidateFlagGroups())
}

func needsNoDaemon(cmd *cobra.Command) bool {
	return slices.Contains([]string{"validate", "version", "help"}, cmd.Name()) || cmd.Flags().Changed("help") ||
		cmd.Name() != "run" && cmd.Flags().Changed("config") || strings.HasPrefix(cmd.CommandPath(), "shunt completion ")
}

func TestShellLinesAreReadAsAShellWould(t *testing.T) {
	calls := shuntCalls(`kubectl -n shunt x | shunt validate - && sudo shunt explain -H 'a: b|c' u >f; bin/shunt version # shunt no`)
	if got := fmt.Sprintf("%v", calls); got != "[{[validate -] false} {[explain -H a: b|c u] false} {[version] true}]" {
		t.Errorf("got %s", got)
	}
	for _, line := range []string{"shunt explian u", "shunt get rout a", "shunt run --dsn", "shunt top -o xml"} {
		if _, err := shuntCalls(line)[0].parse(); err == nil {
			t.Errorf("%q parses", line)
		}
	}
}

// TestPages validates each page's rule files, parses its calls of shunt, and runs those that need no daemon.
// They run in a folder with examples/, and with the page's rule files, both loose and in rules/.
// A block that begins "# shunt.yaml" is settings, and one that begins "# values.yaml" or "# prometheus.yaml" is another tool's.
func TestPages(t *testing.T) {
	root, err := filepath.Abs("../..")
	check(t, err)
	var all []string
	for _, pattern := range []string{"*.md", "docs/*.md", "examples/*.md"} {
		found, _ := filepath.Glob(filepath.Join(root, pattern))
		all = append(all, found...)
	}
	ran := 0
	for _, page := range all {
		t.Run(strings.TrimPrefix(page, root+"/"), func(t *testing.T) {
			blocks, err := pages.Read(page)
			check(t, err)
			t.Chdir(t.TempDir())
			check(t, errors.Join(os.Symlink(filepath.Join(root, "examples"), "examples"), os.Mkdir("rules", 0o700)))
			if !saveRules(t, blocks) {
				check(t, os.CopyFS("rules", os.DirFS("examples/istio")))
			}
			var latest []byte
			for _, block := range blocks {
				if isRules(block) {
					latest = block.Text()
				}
				for _, line := range block.Commands() {
					ran += runLine(t, line, latest)
				}
			}
		})
	}
	if ran == 0 {
		t.Error("no command was found to run")
	}
}

func isRules(b pages.Block) bool {
	return slices.Contains([]string{"yaml", "json", "hcl"}, b.Language) && !slices.Contains([]string{"shunt.yaml", "values.yaml", "prometheus.yaml"}, b.FileName())
}

// saveRules fails the test for a block that has an error both alone and beside the page's others.
func saveRules(t *testing.T, blocks []pages.Block) (saved bool) {
	var inputs []config.Input
	for _, b := range blocks {
		if isRules(b) {
			input := config.Input{Name: cmp.Or(b.FileName(), fmt.Sprintf("line-%d.%s", b.Line, b.Language)), Data: b.Text()}
			inputs = append(inputs, input)
			check(t, errors.Join(os.WriteFile(input.Name, input.Data, 0o600), os.WriteFile("rules/"+input.Name, input.Data, 0o600)))
		} else if b.FileName() == "shunt.yaml" {
			_, err := loadSettings(t, string(b.Text()))
			check(t, err)
		}
	}
	_, together := config.Load(config.Options{}, inputs...)
	for _, input := range inputs {
		broken := func(d model.Diagnostic) bool { return d.File == input.Name && d.Severity == model.Error }
		if _, alone := config.Load(config.Options{}, input); alone.HasErrors() && slices.ContainsFunc(together, broken) {
			t.Errorf("%v", alone)
		}
	}
	return len(inputs) > 0
}

// runLine takes a rule file that has no block of its name to be the latest block.
func runLine(t *testing.T, line string, latest []byte) (ran int) {
	for _, c := range shuntCalls(line) {
		cmd, err := c.parse()
		if err != nil {
			t.Errorf("%s: %v", line, err)
			continue
		}
		if !c.alone || !needsNoDaemon(cmd) {
			continue
		}
		for _, arg := range c.args {
			if _, err := os.Stat(arg); err != nil && latest != nil && filepath.Base(arg) == arg && slices.Contains([]string{".yaml", ".json", ".hcl"}, filepath.Ext(arg)) {
				check(t, os.WriteFile(arg, latest, 0o600))
			}
		}
		if output, code := call(t, c.args...); code != 0 {
			t.Errorf("%s exits with %d:\n%s", line, code, output)
		}
		ran++
	}
	return ran
}
