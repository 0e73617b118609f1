package files

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"shunt/config"
	"shunt/daemon/source"
)

// includes holds, by a file's name, the paths of the further files that it names.
type includes map[string][]string

// note takes a file's change, and reports whether it now names other files.
func (in includes) note(change source.Change) bool {
	if change.Err != nil {
		return false
	}
	old := in[change.Name]
	paths, whole := config.Includes(change.Name, change.Data)
	if !whole { // Its last good version stays in force, and needs its own.
		paths = slices.Compact(slices.Sorted(slices.Values(slices.Concat(old, paths))))
	}
	if delete(in, change.Name); len(paths) > 0 {
		in[change.Name] = paths
	}
	return !slices.Equal(old, paths)
}

// follow walks the files that are named by those found, and by these in turn. The found are real paths by name, and
// w.file must add to them. A file that is not at its path is looked for beside the one that names it.
func (in includes) follow(w walker, found map[string]string) {
	visit, fail := w.file, w.failed
	var naming string
	w.file = func(name, real string) {
		for other, otherReal := range found {
			if otherReal == real && config.StandsFor(other, name, naming) {
				return
			}
		}
		visit(name, real)
	}
	var missing bool
	w.failed = func(name string, err error) {
		if missing = errors.Is(err, fs.ErrNotExist); !missing { // The file that names it says so.
			fail(name, err)
		}
	}
	walk := func(path string) {
		missing = false
		if info, err := os.Stat(path); err != nil || !info.IsDir() {
			w.root(path)
		}
	}
	for followed, again := map[string]bool{}, true; again; {
		again = false
		for _, name := range slices.Sorted(maps.Keys(in)) {
			if found[name] == "" || followed[name] {
				continue
			}
			naming, followed[name], again = name, true, true
			for _, path := range in[name] {
				if walk(path); missing {
					walk(filepath.Join(filepath.Dir(name), filepath.Base(path)))
				}
			}
		}
	}
}
