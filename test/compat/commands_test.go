//go:build compat

package compat

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"shunt/test/harness"
)

// command is what --help says of one.
type command struct {
	// words call it: none for shunt itself.
	words   []string
	aliases []string
	options []option
}

func (c command) String() string { return strings.Join(append([]string{"shunt"}, c.words...), " ") }

func (c command) has(name string) bool {
	return slices.ContainsFunc(c.options, func(o option) bool { return o.name == name })
}

// option is a flag. Its value is the help's word for one, and empty if it needs none.
type option struct{ letter, name, value, initial string }

// choices returns the words that it takes, if it takes no others.
func (o option) choices() []string {
	if !strings.Contains(o.value, "|") {
		return nil
	}
	return strings.Split(o.value, "|")
}

var (
	optionLine  = regexp.MustCompile(`(?m)^ +(?:-(\w), )?--([\w-]+)(?: ?[^ \[]*\[=\S*\]| (\S+))?  .*?(?:\(default "?([^ ,"]+)"?\))?$`)
	commandLine = regexp.MustCompile(`(?m)^  (\S+)`)
)

func section(help, title string) string {
	_, text, _ := strings.Cut(help, "\n"+title+":\n")
	text, _, _ = strings.Cut(text, "\n\n")
	return text
}

// commands returns a command of the node's Program and all that are listed below it, or nothing if there is no such command.
func commands(n *harness.Node, words ...string) []command {
	c := command{words: words}
	help, code := n.Run(n.Program, append(slices.Clone(words), "--help")...)
	// An unknown subcommand gets its parent's help.
	if help = "\n" + help; code != 0 || !strings.Contains(section(help, "Usage"), c.String()) {
		return nil
	}
	c.aliases = strings.Fields(strings.ReplaceAll(section(help, "Aliases"), ",", " "))
	for _, m := range optionLine.FindAllStringSubmatch(section(help, "Flags")+"\n"+section(help, "Global Flags"), -1) {
		c.options = append(c.options, option{letter: m[1], name: m[2], value: m[3], initial: m[4]})
	}
	all := []command{c}
	for _, m := range commandLine.FindAllStringSubmatch(section(help, "Available Commands"), -1) {
		all = append(all, commands(n, append(slices.Clone(words), m[1])...)...)
	}
	return all
}

func offerOfCommands(n *harness.Node, hidden []string) offer {
	all, found := commands(n), offer{}
	for _, name := range hidden {
		all = append(all, commands(n, name)...)
	}
	for _, c := range all {
		found.add("%s", c)
		for _, alias := range c.aliases {
			found.add("%s, as %s", c, alias)
		}
		for _, o := range c.options {
			found.add("%s --%s, with a value: %t", c, o.name, o.value != "")
			if o.letter != "" {
				found.add("%s --%s, as -%s", c, o.name, o.letter)
			}
			if o.initial != "" {
				found.add("%s --%s, by default %s", c, o.name, o.initial)
			}
			for _, word := range o.choices() {
				found.add("%s --%s=%s", c, o.name, word)
			}
		}
	}
	return found
}

func TestCommandsAndFlagsRemain(t *testing.T) {
	n := harness.New(t)
	n.Program = released(t)
	hidden := inSources(t, *releasedTree, `Use: "(\w+)".*Hidden: true`, "cmd")
	before := offerOfCommands(n, hidden)
	before.require(t, "shunt idle", "shunt get routes, as route", "shunt run --dns, with a value: false", "shunt exec --label, as -l",
		"shunt run --drain-timeout, by default 30s", "shunt run --cluster-domain, by default cluster.local", "shunt run --proxy-down=refuse")
	n.Program = harness.Binary()
	harness.Must(t, before.lost(offerOfCommands(n, hidden)))
}

func TestReleasedExamplesStayValid(t *testing.T) {
	n := harness.New(t)
	folders, _ := filepath.Glob(filepath.Join(*releasedTree, "examples", "[a-z]*", "*"))
	for i := range folders {
		folders[i] = filepath.Dir(folders[i])
	}
	if len(folders) == 0 {
		t.Fatal("the release has no examples")
	}
	for _, folder := range slices.Compact(folders) {
		n.Shunt("validate", folder)
	}
}
