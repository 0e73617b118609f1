// Package rundir names what the daemon and the commands share in the run folder.
package rundir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// Dir is the path of a run folder.
type Dir string

// The entries of a run folder, beside the loader's pins. Only root can read them.
const (
	AdminSocket    = "admin.sock"
	HandoverSocket = "handover.sock"
	// LockFile is locked by the daemon that is in charge.
	LockFile = "daemon.lock"
	// CgroupFile says which cgroup is steered.
	CgroupFile = "cgroup.json"
	// Inputs is the journal of the rules in force.
	Inputs = "inputs.journal"
	// Workloads is a folder with a file for each enrolled workload.
	Workloads = "workloads"
	// Keys is a folder with the keys that have been fetched for tokens.
	Keys = "keys"
	// Selectors tells the systemd generator what the Workloads in force select.
	Selectors = "selectors.json"
)

// unfinished marks the name of a file that is about to replace another.
const unfinished = ".new"

// Path returns the path of an entry.
func (d Dir) Path(entry ...string) string { return filepath.Join(string(d), filepath.Join(entry...)) }

// Create makes the folder if need be, and checks that no other user can change it.
func (d Dir) Create() error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return fmt.Errorf("create the run folder: %w", err)
	}
	info, err := os.Stat(string(d))
	if err != nil {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t)
	if int(owner.Uid) != os.Geteuid() || info.Mode()&0o002 != 0 || info.Mode()&0o020 != 0 && int(owner.Gid) != os.Getegid() {
		return fmt.Errorf("another user can write to the run folder %s and so decide what is steered: give --run-dir a folder that only root can change, or a new one", d)
	}
	return os.MkdirAll(d.Path(Workloads), 0o700)
}

// Remove removes shunt's entries but for some, and then the folder if that leaves it empty.
func (d Dir) Remove(except ...string) error {
	var errs []error
	for _, entry := range []string{AdminSocket, HandoverSocket, UnitSocket, Inputs, Workloads, Keys, Selectors, CgroupFile, FailureFile} {
		if !slices.Contains(except, entry) {
			errs = append(errs, os.RemoveAll(d.Path(entry)))
		}
	}
	// A daemon that was killed may have been writing these.
	entries, _ := os.ReadDir(string(d))
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, unfinished) || name == Inputs+unfinished {
			errs = append(errs, os.Remove(d.Path(name)))
		}
	}
	// This comes last, since the next daemon starts as soon as it is gone.
	errs = append(errs, os.RemoveAll(d.Path(LockFile)))
	_ = os.Remove(string(d))
	return errors.Join(errs...)
}

// WriteFile replaces an entry in one step.
func (d Dir) WriteFile(entry string, data []byte) error {
	file, err := os.CreateTemp(filepath.Dir(d.Path(entry)), unfinished)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), d.Path(entry))
	}
	if err != nil {
		_ = os.Remove(file.Name())
	}
	return err
}

// Listen opens a Unix socket that only its owner can reach, in place of any
// other of that name. Closing the listener leaves the name, which a successor may be using.
func (d Dir) Listen(network, entry string) (net.Listener, error) {
	if err := os.Remove(d.Path(entry)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// Linux gives the file the mode that the socket has before bind.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return descriptor.WithRaw(raw, func(fd int) error { return unix.Fchmod(fd, 0o600) })
	}}
	return withShortPath(d, entry, func(path string) (net.Listener, error) {
		listener, err := config.Listen(context.Background(), network, path)
		if err == nil {
			listener.(*net.UnixListener).SetUnlinkOnClose(false)
		}
		return listener, err
	})
}

// Dial connects to a Unix socket.
func (d Dir) Dial(ctx context.Context, network, entry string) (net.Conn, error) {
	return withShortPath(d, entry, func(path string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, path)
	})
}

// withShortPath gets round the limit of 107 bytes on a socket's path.
func withShortPath[T any](d Dir, entry string, use func(path string) (T, error)) (socket T, err error) {
	dir, err := unix.Open(string(d), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(dir)
		socket, err = use(fmt.Sprintf("/proc/self/fd/%d/%s", dir, entry))
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = fmt.Errorf("%s: %w", d.Path(entry), errno)
	}
	return socket, err
}
