package files

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// maxSize bounds what is read into memory. The readers have lower limits of their own.
const maxSize = 256 << 20

// isRuleFile reports whether a file in a folder is read. Editors' swap, backup
// and lock files are either hidden or have another ending.
func isRuleFile(base string) bool {
	return slices.Contains([]string{".yaml", ".yml", ".json", ".hcl"}, strings.ToLower(filepath.Ext(base)))
}

func isHidden(base string) bool { return strings.HasPrefix(base, ".") || strings.HasPrefix(base, "#") }

// walker lists the files below a path, following symbolic links. Each has a
// name, by which the user knows it, and a real path, which has no links.
type walker struct {
	wanted func(base string) bool
	// step is called before a look at an entry that lies on the way to a root or to a link's target.
	step func(realDir, base string)
	// folder is called before a folder is listed.
	folder func(name, real string)
	file   func(name, real string)
	failed func(name string, err error)
}

// root walks a path that the user gave. If that is a file, it may have any name.
func (w *walker) root(name string) {
	absolute, err := filepath.Abs(name)
	if err != nil {
		w.failed(name, err)
		return
	}
	switch real, info, err := w.resolve("/", absolute); {
	case err != nil:
		w.failed(name, plain(err))
	case info.IsDir():
		w.list(name, real, nil)
	case info.Mode().IsRegular():
		w.file(name, real)
	default:
		w.failed(name, errors.New("not a file or a folder"))
	}
}

func (w *walker) list(name, real string, above []string) {
	if slices.Contains(above, real) {
		return // A link to a folder that is being listed.
	}
	w.folder(name, real)
	entries, err := os.ReadDir(real)
	if err != nil {
		w.failed(name, plain(err))
		return
	}
	for _, entry := range entries {
		base, kind := entry.Name(), entry.Type()
		if isHidden(base) {
			continue
		}
		target := filepath.Join(real, base)
		if kind&fs.ModeSymlink != 0 {
			var info fs.FileInfo
			if target, info, err = w.resolve(real, base); err != nil {
				w.brokenLink(name, real, base, err)
				continue
			}
			kind = info.Mode().Type()
		}
		switch {
		case kind.IsDir():
			w.list(filepath.Join(name, base), target, append(above, real))
		case kind.IsRegular() && w.wanted(base):
			w.file(filepath.Join(name, base), target)
		}
	}
}

// brokenLink reports a link that is named as a rule file or a folder is. One that dangles
// is reported apart from its own name, under which the file that it led to counts as deleted.
func (w *walker) brokenLink(folder, real, base string, err error) {
	name := filepath.Join(folder, base)
	switch extension := filepath.Ext(base); {
	case !errors.Is(err, fs.ErrNotExist):
		if w.wanted(base) {
			w.failed(name, plain(err))
		}
	case w.wanted(base) || extension == "" || extension == ".d":
		if target, err := os.Readlink(filepath.Join(real, base)); err == nil {
			w.failed(name+" -> "+target, ErrDangling)
		}
	}
}

// resolve is filepath.EvalSymlinks from a real folder, with a call of step for every entry on the way.
func (w *walker) resolve(real, path string) (string, fs.FileInfo, error) {
	const maxLinks = 40
	rest := strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		base := rest[0]
		rest = rest[1:]
		next := filepath.Join(real, base)
		if base == "" || base == "." || base == ".." {
			real = next
			continue
		}
		w.step(real, base)
		target, err := os.Readlink(next)
		switch {
		case errors.Is(err, syscall.EINVAL):
			real = next
			continue
		case err != nil:
			return "", nil, err
		case filepath.IsAbs(target):
			real = "/"
		}
		if links++; links > maxLinks {
			return "", nil, syscall.ELOOP
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	info, err := os.Stat(real)
	return real, info, err
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, plain(err)
	}
	defer file.Close()
	var text bytes.Buffer
	if info, err := file.Stat(); err == nil {
		text.Grow(int(min(info.Size(), maxSize)) + bytes.MinRead) // Growing by steps would copy a large file several times.
	}
	_, err = text.ReadFrom(io.LimitReader(file, maxSize+1))
	data := text.Bytes()
	if len(data) < 8*bytes.MinRead { // It is kept, and the room to spare would be much of it.
		data = bytes.Clone(data)
	}
	if len(data) > maxSize {
		return nil, fmt.Errorf("larger than %d MiB", maxSize>>20)
	}
	return data, plain(err)
}

// plain drops the path from an error, since its report begins with the file's name.
func plain(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
