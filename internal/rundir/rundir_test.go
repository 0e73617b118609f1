package rundir

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSocketInALongPathIsOwnerOnly(t *testing.T) {
	d := Dir(filepath.Join(t.TempDir(), strings.Repeat("long", 50)))
	if err := d.Create(); err != nil {
		t.Fatal(err)
	}
	for range 2 { // The second time replaces what the first left.
		listener, err := d.Listen("unix", AdminSocket)
		if err != nil {
			t.Fatal(err)
		}
		conn, err := d.Dial(t.Context(), "unix", AdminSocket)
		if err != nil {
			t.Fatal(err)
		}
		conn.Close()
		listener.Close()
	}
	if info, err := os.Stat(d.Path(AdminSocket)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v", info, err)
	}
}

func TestFolderThatOthersCanWriteIsRefused(t *testing.T) {
	dir := t.TempDir()
	if err := os.Chmod(dir, 0o777); err != nil {
		t.Fatal(err)
	}
	if err := Dir(dir).Create(); err == nil {
		t.Error("no error")
	}
}

func TestLock(t *testing.T) {
	d := Dir(t.TempDir())
	first, err := d.Lock()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := d.Lock(); !errors.Is(err, ErrLocked) {
		t.Errorf("second lock: %v", err)
	}
	first.Close()
	if _, err := d.Lock(); err != nil {
		t.Errorf("after release: %v", err)
	}
}
