//go:build compat

package compat

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"shunt/test/harness"
)

// addShape adds the path and the type of each value in a stream of JSON.
func (o offer) addShape(t *testing.T, name, text string) {
	t.Helper()
	for decoder := json.NewDecoder(strings.NewReader(text)); ; {
		var value any
		if err := decoder.Decode(&value); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			t.Fatalf("%s: %v in: %s", name, err, text)
		}
		o.addValue(name+": ", value)
	}
}

func (o offer) addValue(path string, value any) {
	switch value := value.(type) {
	case nil:
	case map[string]any:
		for key, field := range value {
			o.addValue(path+"."+key, field)
		}
	case []any:
		o.add("%s is a list", path)
		for _, item := range value {
			o.addValue(path+"[]", item)
		}
	default:
		o.add("%s is a %T", path, value)
	}
}

// questions are the arguments with which to try a command, for those that need any.
var questions = map[string][]string{
	"shunt validate": {"rules"},
	"shunt status":   {"", "--instance other"},
	"shunt top":      {"--interval 100ms"},
	"shunt explain": {
		"-l a=b http://web.test/", "http://web.test/moved", "http://web.test/faulty", "http://web.test/dead", "http://web.test/nowhere",
		"db.test:80", "named.test:80", "relayed.test:80", "10.9.9.9:80", "--gateway http://" + gateway,
	},
}

// offerOfJSON tries each command that can write JSON.
func (s *showroom) offerOfJSON(program string, all []command) offer {
	found := offer{}
	for _, c := range all {
		if !c.has("output") {
			continue
		}
		tries := questions[c.String()]
		if tries == nil {
			tries = []string{""}
		}
		for _, try := range tries {
			var output strings.Builder
			cmd := exec.Command(program, slices.Concat(c.words, []string{"-o", "json"}, strings.Fields(try))...)
			cmd.Stdout = &output
			if c.String() == "shunt watch" {
				cmd.Args = append(cmd.Args, "--count", "5")
			}
			p := s.Spawn(cmd)
			if c.String() == "shunt watch" {
				p.AwaitOutput("Watching")
				s.visit()
			}
			if code := p.Wait(); output.Len() == 0 {
				s.t.Fatalf("%s: exit code %d and no JSON: %s", cmd, code, p.Output())
			}
			found.addShape(s.t, c.String(), output.String())
		}
	}
	harness.Eventually(s.t, func() error {
		text, err := os.ReadFile(s.accessLog())
		lines := slices.Collect(strings.Lines(string(text)))
		if len(lines) <= visitRecords {
			return errors.Join(err, errors.New("the access log lacks the second visit"))
		}
		found.addShape(s.t, "access log", strings.Join(lines[:visitRecords], ""))
		return nil
	})
	return found
}

func TestJSONRemains(t *testing.T) {
	s := newShowroom(t)
	s.open(released(t))
	all := commands(s.Node)
	before := s.offerOfJSON(s.Program, all)
	before.require(t, "shunt status: .rules.diagnostics[].line is a float64", "shunt get workloads: [].caller.labels.track is a string",
		"shunt watch: .verdict is a string", "shunt explain: .retries.on is a list", "access log: .status is a float64")

	s.open(harness.Binary())
	harness.Must(t, before.lost(s.offerOfJSON(s.Program, all)))
	if err := before.lost(s.offerOfJSON(released(t), all)); err != nil {
		t.Errorf("when the release's commands ask the new daemon:\n%v", err)
	}
}

// Some fields show only in states that a showroom does not reach, such as that of a watcher that has fallen behind.
func TestRareJSONFieldsRemain(t *testing.T) {
	t.Parallel()
	released(t)
	declared := func(tree string) offer {
		found := offer{}
		for _, folder := range []string{"cmd", "config/model", "daemon/admin", "daemon/workload", "internal", "l7"} {
			for _, name := range inSources(t, tree, "`json:\"(\\w+)", folder) {
				// What only the commands use may be in either.
				found.add("%s in %s", name, strings.Replace(folder, "internal", "cmd", 1))
			}
		}
		return found
	}
	before := declared(*releasedTree)
	before.require(t, "lost in daemon/admin")
	harness.Must(t, before.lost(declared(currentTree)))
}
