package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// SteerPinned makes the pinned programs run for one more cgroup, while no daemon does. The next daemon adopts the links.
// ids are those of the cgroup and of all above it, in that order.
func SteerPinned(pins, path string, ids []uint64) error {
	p := &Programs{pins: pins}
	for _, id := range ids {
		if _, err := os.Stat(p.linkDir(id)); err == nil {
			return nil
		}
	}
	lenders, _ := os.ReadDir(filepath.Join(pins, linksDir))
	err := fmt.Errorf("no programs are pinned in %s", pins)
	for _, lender := range lenders {
		// The links of a cgroup that is gone may have an older daemon's programs.
		if id, bad := strconv.ParseUint(lender.Name(), 10, 64); bad == nil {
			p := &Programs{pins: pins}
			if err = p.borrow(id); err == nil {
				return errors.Join(p.attach(ids[0], path), p.ShuntPrograms.Close())
			}
			_ = p.ShuntPrograms.Close()
		}
	}
	return err
}

// borrow takes the programs from the links of a cgroup that still exists.
func (p *Programs) borrow(id uint64) error {
	_, err := os.Stat(filepath.Join(p.linkDir(id), "setsockopt"))
	p.dns = err == nil
	for name, program := range p.programs() {
		if name == "setsockopt" && !p.dns {
			continue
		}
		var attached bool
		if *program, attached, err = programOf(filepath.Join(p.linkDir(id), name)); err != nil {
			return err
		} else if !attached {
			return errors.New("its cgroup is gone")
		}
	}
	return nil
}

// programOf opens the program of a pinned link, and reports whether that still has its cgroup.
func programOf(pin string) (_ *ebpf.Program, attached bool, _ error) {
	pinned, err := link.LoadPinnedLink(pin, nil)
	if err != nil {
		return nil, false, err
	}
	defer pinned.Close()
	for gone := ebpf.ProgramID(0); ; {
		info, err := pinned.Info()
		if err != nil {
			return nil, false, err
		}
		program, err := ebpf.NewProgramFromID(info.Program)
		if !errors.Is(err, fs.ErrNotExist) || info.Program == gone {
			return program, info.Cgroup() != nil && info.Cgroup().CgroupId != 0, err
		}
		gone = info.Program // A daemon has just swapped it.
	}
}
