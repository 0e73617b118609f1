package rundir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// ErrLocked says that a daemon is using the folder.
var ErrLocked = errors.New("a daemon is running")

// Lock takes the folder, or returns ErrLocked. It stays taken until every copy of the file's descriptor is closed.
func (d Dir) Lock() (*os.File, error) { return d.lock(os.O_CREATE) }

// LockAbandoned is Lock for a folder that a daemon has used. After Remove, the error is fs.ErrNotExist.
func (d Dir) LockAbandoned() (*os.File, error) { return d.lock(0) }

// Take is Lock for a daemon, which needs the folder whole even if another has just removed it.
func (d Dir) Take() (file *os.File, err error) {
	for range 2 {
		if err = d.Create(); err == nil {
			file, err = d.Lock()
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	if err := d.Create(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func (d Dir) lock(create int) (*os.File, error) {
	for {
		file, err := os.OpenFile(d.Path(LockFile), os.O_RDWR|create, 0o600)
		if err != nil {
			return nil, err
		}
		var stat unix.Stat_t
		if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			err = unix.Fstat(int(file.Fd()), &stat)
		}
		// The lock of a file that its last holder has removed keeps nobody out.
		if err == nil && stat.Nlink > 0 {
			return file, nil
		}
		_ = file.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, ErrLocked
		} else if err != nil {
			return nil, fmt.Errorf("lock %s: %w", file.Name(), err)
		}
	}
}
