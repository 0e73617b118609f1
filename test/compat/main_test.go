//go:build compat

// Package compat holds the working tree to what the last release offered. See "make test-compat".
package compat

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"shunt/test/harness"
)

const currentTree = "../.."

var releasedTree = flag.String("released", "", "`folder` with the last release's sources, and its bin/shunt")

func TestMain(m *testing.M) { harness.Main(m) }

// released returns the path of the last release's binary.
func released(t *testing.T) string {
	t.Helper()
	if *releasedTree == "" {
		t.Fatal(`no -released: run "make test-compat"`)
	}
	return filepath.Join(*releasedTree, "bin", "shunt")
}

// offer is what a binary has been found to have, a line for each thing.
type offer map[string]bool

func (o offer) add(format string, args ...any) { o[fmt.Sprintf(format, args...)] = true }

// lost returns an error that lists what a later offer lacks.
func (o offer) lost(later offer) error {
	var errs []error
	for _, line := range slices.Sorted(maps.Keys(o)) {
		if !later[line] {
			errs = append(errs, errors.New("lost: "+line))
		}
	}
	return errors.Join(errs...)
}

// require guards against a search that finds too little, and so could miss no loss.
func (o offer) require(t *testing.T, samples ...string) {
	t.Helper()
	for _, line := range samples {
		if !o[line] {
			t.Fatalf("%q was not found in the release, only:\n%s", line, strings.Join(slices.Sorted(maps.Keys(o)), "\n"))
		}
	}
	t.Logf("the release offers %d things", len(o))
}

// inSources returns the first group of each match of a pattern, in the product's Go files below some folders of a tree.
func inSources(t *testing.T, tree, pattern string, folders ...string) []string {
	t.Helper()
	found, expression := map[string]bool{}, regexp.MustCompile(pattern)
	for _, folder := range folders {
		harness.Must(t, filepath.WalkDir(filepath.Join(tree, folder), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_test.go") {
				return err
			}
			text, err := os.ReadFile(path)
			for _, match := range expression.FindAllSubmatch(text, -1) {
				found[string(match[1])] = true
			}
			return err
		}))
	}
	if len(found) == 0 {
		t.Fatalf("nothing matches %s in %s of %s", pattern, folders, tree)
	}
	return slices.Sorted(maps.Keys(found))
}
