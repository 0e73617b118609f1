package settings

import (
	"errors"
	"os"
	"reflect"

	"github.com/spf13/pflag"
)

// origin is what some Settings were completed from.
type origin struct {
	groups []Group
	// named is the settings file that was asked for, if any.
	named string
	file  *file
	// given holds the flags of the command line, which no file can change.
	given map[string]bool
}

// File returns the path of the settings file, which need not exist.
func (s *Settings) File() string {
	if s.origin == nil {
		return ""
	}
	return s.origin.file.path
}

// Changes reads the settings file again, and returns the keys that a new start would find changed.
// The error is the one that such a start would fail with.
func (s *Settings) Changes() (keys []string, err error) {
	o := s.origin
	if o == nil || o.file.once || readsOnce(o.file.path) {
		return nil, nil
	}
	now, err := readFile(o.named)
	errs := []error{err}
	new(Settings).flags(o.groups).VisitAll(func(flag *pflag.Flag) {
		if o.given[flag.Name] || reflect.DeepEqual(o.file.Get(flag.Name), now.Get(flag.Name)) {
			return
		}
		// What is written may differ while the meaning does not, as when a default is spelled out.
		var before, after Settings
		_ = o.file.fill(before.flags(o.groups).Lookup(flag.Name))
		if errs = append(errs, now.fill(after.flags(o.groups).Lookup(flag.Name))); !reflect.DeepEqual(before, after) {
			keys = append(keys, flag.Name)
		}
	})
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return keys, nil
}

// readsOnce reports whether a path is a pipe or the like, which would not give its text again.
func readsOnce(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.Mode().IsRegular() && !info.IsDir()
}
