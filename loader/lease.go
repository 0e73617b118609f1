package loader

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"shunt/bpf"
)

// OpenLease opens the lease of the programs that are attached, whichever daemon loaded them.
// It returns nil if none are, or if they cannot have one.
func OpenLease(pins string) (*ebpf.Map, error) {
	entries, err := os.ReadDir(filepath.Join(pins, linksDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		lease, err := mapBehind(filepath.Join(pins, linksDir, entry.Name(), "connect4"), bpf.ShuntMapShuntLease)
		if err == nil {
			return lease, nil
		}
		// A link may be half made, or on its way out.
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
			return nil, explain("open the lease of the attached programs", err)
		}
	}
	return nil, nil
}

// mapBehind opens the map with a name that the program of a pinned link uses, or returns nil.
func mapBehind(pin, name string) (*ebpf.Map, error) {
	program, _, err := programOf(pin)
	if err != nil {
		return nil, err
	}
	defer program.Close()
	programInfo, err := program.Info()
	if err != nil {
		return nil, err
	}
	ids, _ := programInfo.MapIDs()
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return nil, err
		}
		info, err := m.Info()
		if err == nil && info.Name == name {
			return m, nil
		}
		if _ = m.Close(); err != nil {
			return nil, err
		}
	}
	return nil, nil
}
