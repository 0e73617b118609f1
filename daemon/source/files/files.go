// Package files delivers rule files, and follows them as they change.
//
// A folder stands for the .yaml, .yml, .json and .hcl files in it and below
// it, but for hidden ones and other tools' (config.IsCompanion). A file is not read while it is being written, and
// one that goes missing or empty stays in force for a moment, because editors
// and deployment tools replace files in two steps. The files that one names (config.Includes) count too, wherever they are.
package files

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"shunt/config"
	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
)

// ErrDangling is the Err of a symbolic link in a folder that leads nowhere. The change is named "LINK -> TARGET".
var ErrDangling = errors.New("the symbolic link leads nowhere; restore its target, or remove it")

// Read returns the files below some paths, once. What cannot be read has Err set.
// A path may also be a pipe, such as /dev/stdin.
func Read(paths ...string) []source.Change {
	var changes []source.Change
	seen, found, named := map[string]bool{}, map[string]string{}, includes{}
	add := func(name, real string) {
		if !seen[real] {
			data, err := readFile(real)
			if seen[real] = err != nil || !isCompanion(paths, name, data); seen[real] {
				changes = append(changes, source.Change{Name: name, Data: data, Err: err})
				named.note(changes[len(changes)-1])
				found[name] = real
			}
		}
	}
	w := walker{
		wanted: isRuleFile, file: add,
		step: func(_, _ string) {}, folder: func(_, _ string) {},
		failed: func(name string, err error) { changes = append(changes, source.Change{Name: name, Err: err}) },
	}
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) != 0 {
			add(path, path)
		} else {
			w.root(path)
		}
	}
	named.follow(w, found)
	return changes
}

// isCompanion never holds for a file that the user has named.
func isCompanion(roots []string, name string, data []byte) bool {
	return config.IsCompanion(name, data) && !slices.Contains(roots, name)
}

// Source watches files and folders. Its inputs are named by absolute path.
type Source struct {
	paths  []string
	reload chan chan struct{}

	troubles stale.Tracker
}

// New returns a Source for some paths, which must exist.
func New(paths []string, log *slog.Logger) (*Source, error) {
	s := &Source{reload: make(chan chan struct{})}
	s.troubles.Log, s.troubles.Lost, s.troubles.Regained = log, "cannot follow the rule files; the last ones stay in force", "the rule files are followed again"
	for _, path := range paths {
		absolute, err := filepath.Abs(path)
		if _, statErr := os.Stat(path); errors.Join(err, statErr) != nil {
			return nil, fmt.Errorf("cannot read rules from %s: %w", path, errors.Join(err, plain(statErr)))
		}
		s.paths = append(s.paths, absolute)
	}
	return s, nil
}

// Name implements source.Source.
func (*Source) Name() string { return "files" }

// Health implements source.Monitor.
func (s *Source) Health() source.Health { return s.troubles.Health() }

// Run implements source.Source.
func (s *Source) Run(ctx context.Context, deliver source.Sink) error {
	w := &watcher{roots: s.paths, wanted: isRuleFile, deliver: deliver, troubles: &s.troubles, includes: includes{}}
	w.skipped = func(name string, data []byte) bool { return isCompanion(s.paths, name, data) }
	return w.run(ctx, s.reload)
}

// Reload implements source.Reloader.
func (s *Source) Reload(ctx context.Context) {
	done := make(chan struct{})
	select {
	case s.reload <- done:
	case <-ctx.Done():
	}
	select {
	case <-done:
	case <-ctx.Done():
	}
}
