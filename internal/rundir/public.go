package rundir

import (
	"errors"
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// UnitSocket is where a service's command asks to be steered. It is the one entry that any user can reach.
const UnitSocket = "unit.sock"

// LetPass lets any user reach an entry by its name. It refuses if the folder's mode is all that guards a file of its owner's.
func (d Dir) LetPass() error {
	const pass = 0o011
	info, err := os.Stat(string(d))
	if err != nil || info.Mode()&pass == pass {
		return err
	}
	entries, err := os.ReadDir(string(d))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if inside, err := os.Stat(d.Path(entry.Name())); err == nil && inside.Mode()&0o077 != 0 && entry.Name() != UnitSocket {
			return fmt.Errorf("opening the run folder would expose %s: move that, or run chmod go= on it, and restart the daemon", d.Path(entry.Name()))
		}
	}
	return os.Chmod(string(d), info.Mode()|pass)
}

// ListenToAll is Listen for a stream socket that any user can connect to.
func (d Dir) ListenToAll(entry string) (net.Listener, error) {
	listener, err := d.Listen("unix", entry)
	if err != nil {
		return nil, err
	}
	// Closing a descriptor that a stranger has sent can block for as long as the stranger likes. Before Linux 6.16 there is no such option.
	_ = descriptor.With(listener.(*net.UnixListener), func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSRIGHTS, 0) })
	if err := os.Chmod(d.Path(entry), 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// Is reports whether a path leads to the folder.
func (d Dir) Is(path string) bool {
	first, errFirst := os.Stat(string(d))
	second, errSecond := os.Stat(path)
	return string(d) == path || errFirst == nil && errSecond == nil && os.SameFile(first, second)
}
