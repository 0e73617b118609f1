package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"
)

func TestMain(m *testing.M) {
	// The machine's own settings must not reach the tests.
	if _, set := os.LookupEnv("SHUNT_SETTINGS"); !set {
		_ = os.Setenv("SHUNT_SETTINGS", os.DevNull)
	}
	testscript.Main(m, map[string]func(){"shunt": main})
}

func check(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// call runs a command line in this process.
func call(t *testing.T, args ...string) (output string, code int) {
	var out bytes.Buffer
	code = execute(t.Context(), args, strings.NewReader(""), &out, &out)
	return out.String(), code
}

// TestScripts gives the scripts the command "exits CODE ARG...", which runs shunt and checks its exit code.
func TestScripts(t *testing.T) {
	examples, err := filepath.Abs("../../examples")
	check(t, err)
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true, UpdateScripts: os.Getenv("UPDATE_SCRIPTS") != "",
		Setup: func(env *testscript.Env) error {
			env.Setenv("EXAMPLES", examples)
			env.Setenv("SHUNT_RUN_DIR", filepath.Join(env.WorkDir, "run"))
			env.Setenv("SHUNT_SETTINGS", os.DevNull)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				got := "exit status 0"
				if err := ts.Exec("shunt", args[1:]...); err != nil {
					got = err.Error()
				}
				if got != "exit status "+args[0] {
					ts.Fatalf("%s, want %s", got, args[0])
				}
			},
		},
	})
}

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, child := range cmd.Commands() {
		eachCommand(child, visit)
	}
}

func TestEveryCommandHasHelpAndAManualEntry(t *testing.T) {
	page, _ := call(t, "man")
	eachCommand(newRoot(), func(cmd *cobra.Command) {
		words := strings.Fields(cmd.CommandPath())[1:]
		if help, code := call(t, append(words, "--help")...); code != 0 || cmd.Short == "" || !strings.Contains(help, "Usage:\n  "+cmd.CommandPath()) {
			t.Errorf("%s --help exits with %d:\n%s", cmd.CommandPath(), code, help)
		}
		if _, code := call(t, append(words, "--no-such-flag")...); code != exitUsage {
			t.Errorf("%s exits with %d for an unknown flag", cmd.CommandPath(), code)
		}
		hidden := cmd.Hidden
		cmd.VisitParents(func(parent *cobra.Command) { hidden = hidden || parent.Hidden })
		if listed := strings.Contains(page, ".SS "+cmd.CommandPath()); cmd.HasParent() && listed == hidden {
			t.Errorf("%s: hidden is %v, and in the manual %v", cmd.CommandPath(), hidden, listed)
		}
		for line := range strings.Lines(cmd.Example) {
			for _, example := range shuntCalls(line) {
				if _, err := example.parse(); err != nil {
					t.Errorf("the example %q: %v", line, err)
				}
			}
		}
	})
}

func TestGroffAcceptsTheManual(t *testing.T) {
	page, _ := call(t, "man")
	if got := roff("a-b\n.not 'a' request\\"); got != "a\\-b\n\\&.not \\(aqa\\(aq request\\e" {
		t.Errorf("escaped as %q", got)
	}
	if _, err := exec.LookPath("groff"); err != nil {
		return
	}
	groff := exec.Command("groff", "-man", "-Tutf8", "-ww", "-z")
	groff.Stdin = strings.NewReader(page)
	if warnings, err := groff.CombinedOutput(); err != nil || len(warnings) > 0 {
		t.Errorf("%v: %s", err, warnings)
	}
}
