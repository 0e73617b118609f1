//go:build compat

package compat

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"shunt/test/harness"
)

// stopper is an unknown key. It ends a command once its settings have been read, so none is acted on.
const stopper = "zz"

var wordPattern = regexp.MustCompile(`[\w-]+`)

func (o option) variable() string {
	return "SHUNT_" + strings.ToUpper(strings.ReplaceAll(o.name, "-", "_"))
}

// samples returns values that the option takes.
func (o option) samples() []string {
	if words := o.choices(); words != nil {
		return words
	}
	byKind := map[string]string{"": "true", "KEY=VALUE": "a=b", "address": "127.0.0.1:1"}
	return []string{cmp.Or(o.initial, byKind[o.value], "x")}
}

// complaints runs a command with a settings file and some variables, and returns the words of its error.
func complaints(t *testing.T, n *harness.Node, c command, file string, variables []string) []string {
	t.Helper()
	path := filepath.Join(n.Dir, "settings.yaml")
	harness.Must(t, os.WriteFile(path, []byte(file+stopper+": 1\n"), 0o644))
	operand := map[string][]string{"shunt exec": {"true"}, "shunt validate": {"-"}, "shunt explain": {"a:1"}}[c.String()]
	n.Env = append([]string{"SHUNT_SETTINGS=" + path}, variables...)
	p := n.Spawn(exec.Command(n.Program, slices.Concat(c.words, operand)...))
	code := p.Wait()
	words := wordPattern.FindAllString(p.Output(), -1)
	if code != 2 || !slices.Contains(words, stopper) {
		t.Fatalf("%s did not stop at an unknown setting: exit code %d: %s", c, code, p.Output())
	}
	return words
}

// offerOfSettings finds which settings each command reads. It reads a key if it complains of a value that no
// setting takes, and it reads the variable if setting that ends the complaint.
func offerOfSettings(t *testing.T, n *harness.Node, all []command, settings []option) offer {
	var wrong string
	var variables []string
	rounds := 0
	for _, o := range settings {
		wrong += o.name + ": {q: {q: [q]}}\n"
		variables, rounds = append(variables, o.variable()+"="+o.samples()[0]), max(rounds, len(o.samples()))
	}
	found := offer{}
	for _, c := range all {
		if !c.has("settings") {
			continue
		}
		alone, overridden := complaints(t, n, c, wrong, nil), complaints(t, n, c, wrong, variables)
		read := slices.DeleteFunc(slices.Clone(settings), func(o option) bool { return !slices.Contains(alone, o.name) })
		for _, o := range read {
			if !slices.Contains(overridden, o.name) && !slices.Contains(overridden, o.variable()) {
				found.add("%s reads $%s", c, o.variable())
			}
		}
		for round := range rounds {
			sample := func(o option) string { return o.samples()[round%len(o.samples())] }
			var file string
			for _, o := range settings {
				file += fmt.Sprintf("%s: %s\n", o.name, sample(o))
			}
			refused := complaints(t, n, c, file, nil)
			for _, o := range read {
				if !slices.Contains(refused, o.name) {
					found.add("%s reads %s: %s", c, o.name, sample(o))
				}
			}
		}
	}
	return found
}

func TestSettingsRemain(t *testing.T) {
	n := harness.New(t)
	n.Program = released(t)
	all := commands(n)
	settings := slices.DeleteFunc(commands(n, "run")[0].options, func(o option) bool { return o.name == "help" || o.name == "settings" })
	before, samples := offerOfSettings(t, n, all, settings), []string{"shunt status reads $SHUNT_RUN_DIR", "shunt validate reads dns: true"}
	for _, o := range settings {
		samples = append(samples, "shunt run reads $"+o.variable())
		for _, sample := range o.samples() {
			samples = append(samples, fmt.Sprintf("shunt run reads %s: %s", o.name, sample))
		}
	}
	before.require(t, samples...)
	n.Program = harness.Binary()
	harness.Must(t, before.lost(offerOfSettings(t, n, all, settings)))
}
