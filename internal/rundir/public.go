package rundir

import (
	"errors"
	"net"
	"os"
)

// UnitSocket is where a service's command asks to be steered. It is the one entry that any user can reach.
const UnitSocket = "unit.sock"

// LetPass lets any user reach an entry by its name, as far as the entry's own mode allows.
func (d Dir) LetPass() error {
	info, err := os.Stat(string(d))
	if err != nil {
		return err
	}
	return os.Chmod(string(d), info.Mode()|0o011)
}

// ListenToAll is Listen for a stream socket that any user can connect to.
func (d Dir) ListenToAll(entry string) (net.Listener, error) {
	listener, err := d.Listen("unix", entry)
	if err != nil {
		return nil, err
	}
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
