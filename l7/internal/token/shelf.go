package token

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"shunt/config/model"
)

// Folder is where fetched keys are kept for the next daemon. It is made when it is needed, and only the daemon's user may change it.
type Folder interface {
	Path(entry ...string) string
	// WriteFile replaces an entry in one step.
	WriteFile(entry string, data []byte) error
}

// shelf is the file of one key set: a line with the time of the fetch, and then the text. Its own time is that of the last try.
// With no folder it keeps nothing.
type shelf struct {
	folder Folder
	name   string
}

// shelfName hides the URL, which may hold a secret, and keeps what a file's policy has fetched from a tenant's.
func shelfName(at model.KeySource) string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%t %t %s", at.Discover, at.OffNode, at.URL)))
}

// load returns no keys if there is no file, or a damaged one.
func (s shelf) load() (keys *keySet, fetched, tried time.Time) {
	if s.folder == nil {
		return nil, fetched, tried
	}
	info, absent := os.Stat(s.folder.Path(s.name))
	data, unread := os.ReadFile(s.folder.Path(s.name))
	line, text, _ := bytes.Cut(data, []byte("\n"))
	keys, unusable := newKeySet(text)
	if errors.Join(absent, unread, unusable, fetched.UnmarshalText(line)) != nil {
		return nil, time.Time{}, tried
	}
	return keys, fetched, info.ModTime()
}

// save leaves no older file behind if it fails, since that may have keys which are withdrawn.
func (s shelf) save(keys *keySet, fetched time.Time) error {
	if s.folder == nil {
		return nil
	}
	err := os.MkdirAll(s.folder.Path(), 0o700)
	if err == nil {
		err = s.folder.WriteFile(s.name, fmt.Appendf(nil, "%s\n%s", fetched.Format(time.RFC3339Nano), keys.text))
	}
	if err != nil {
		_ = os.Remove(s.folder.Path(s.name))
	}
	return err
}

// renew notes a try that has failed. It replaces no keys, as another daemon may have saved newer ones.
func (s shelf) renew(keys *keySet, fetched time.Time) error {
	if s.folder == nil || os.Chtimes(s.folder.Path(s.name), time.Time{}, time.Now()) == nil {
		return nil
	}
	return s.save(keys, fetched)
}

// clearShelves removes the files that none of the rules uses. One whose name has a dot is still being written.
func clearShelves(folder Folder, rules []*model.TokenRule) {
	if folder == nil {
		return
	}
	files, _ := os.ReadDir(folder.Path())
	if len(files) == 0 {
		return
	}
	used := map[string]bool{}
	for _, rule := range rules {
		used[shelfName(rule.Source)] = true
	}
	for _, file := range files {
		if !used[file.Name()] && !strings.Contains(file.Name(), ".") {
			_ = os.Remove(folder.Path(file.Name()))
		}
	}
}
