//go:build compat

package compat

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"shunt/test/harness"
)

var apidiff = flag.String("apidiff", "apidiff", "`path` of golang.org/x/exp/cmd/apidiff")

// aboutTests matches a line of apidiff about test/, which is no API. It leaves internal packages out by itself.
var aboutTests = regexp.MustCompile(`^- (\./|package shunt/)test/`)

func runAPIDiff(t *testing.T, tree string, args ...string) string {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.Command(*apidiff, append([]string{"-m"}, args...)...)
	cmd.Dir, cmd.Stderr = tree, &complaints
	report, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &complaints)
	}
	return string(report)
}

// incompatibilities returns the changes between two trees that would break an importer.
func incompatibilities(t *testing.T, before, after string) (changes []string) {
	t.Helper()
	saved := filepath.Join(t.TempDir(), "api")
	runAPIDiff(t, before, "-w", saved, "shunt")
	for line := range strings.Lines(runAPIDiff(t, after, "-incompatible", saved, "shunt")) {
		if !aboutTests.MatchString(line) {
			changes = append(changes, strings.TrimSpace(line))
		}
	}
	slices.Sort(changes)
	return changes
}

func TestGoAPIRemains(t *testing.T) {
	t.Parallel()
	released(t)
	for _, change := range incompatibilities(t, *releasedTree, currentTree) {
		t.Error(change)
	}
}

// apidiff exits with 0 whatever it finds, so all rests on how its report is read.
func TestBreaksOfGoAPIAreSeen(t *testing.T) {
	t.Parallel()
	module := func(declaration string, packages ...string) string {
		tree := t.TempDir()
		harness.Must(t, os.WriteFile(filepath.Join(tree, "go.mod"), []byte("module shunt\n"), 0o644))
		for _, name := range packages {
			harness.Must(t, os.MkdirAll(filepath.Join(tree, name), 0o755))
			harness.Must(t, os.WriteFile(filepath.Join(tree, name, "p.go"), []byte("package p\n"+declaration), 0o644))
		}
		return tree
	}
	before := module("func Old() {}", "kept", "gone", "kept/internal/kept", "internal/gone", "test/kept", "test/gone")
	after := module("func New() {}", "kept", "kept/internal/kept", "test/kept")
	const want = "- ./kept.Old: removed\n- package shunt/gone: removed"
	if got := strings.Join(incompatibilities(t, before, after), "\n"); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}
