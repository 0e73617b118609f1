package rundir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
)

func TestARemovedFolderIsNotAbandoned(t *testing.T) {
	d := Dir(filepath.Join(t.TempDir(), "run"))
	for _, take := range []func() (*os.File, error){d.Take, d.LockAbandoned} {
		lock, err := take()
		if err != nil {
			t.Fatal(err)
		}
		lock.Close()
	}
	if err := d.Remove(); err != nil {
		t.Fatal(err)
	}
	if _, err := d.LockAbandoned(); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestOneHolderWhileTheFolderComesAndGoes(t *testing.T) {
	d := Dir(filepath.Join(t.TempDir(), "run"))
	var holders atomic.Int32
	var daemons sync.WaitGroup
	for range 4 {
		daemons.Go(func() {
			for range 300 {
				lock, err := d.Take()
				if err != nil {
					continue
				}
				if holders.Add(1) > 1 {
					t.Error("two hold the lock")
				}
				if _, err := os.Stat(d.Path(Workloads)); err != nil {
					t.Error(err)
				}
				holders.Add(-1)
				_ = d.Remove() // Another may be making the folder again.
				lock.Close()
			}
		})
	}
	daemons.Wait()
}
