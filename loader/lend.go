package loader

import (
	"errors"
	"fmt"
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
			if err = p.borrow(id); err == nil {
				break
			}
		}
	}
	defer func() {
		for _, h := range p.hooks() {
			_ = h.program.Close()
		}
	}()
	if err != nil {
		return err
	}
	return p.attach(ids[0], path)
}

// borrow takes the programs from the links of a cgroup that still exists.
func (p *Programs) borrow(id uint64) error {
	_, err := os.Stat(filepath.Join(p.linkDir(id), "setsockopt"))
	p.dns = err == nil
	for name, program := range map[string]**ebpf.Program{
		"setsockopt": &p.ShuntSetsockopt, "release": &p.ShuntRelease, "sockops": &p.ShuntSockops,
		"getpeername4": &p.ShuntGetpeername4, "getpeername6": &p.ShuntGetpeername6, "recvmsg4": &p.ShuntRecvmsg4, "recvmsg6": &p.ShuntRecvmsg6,
		"sendmsg4": &p.ShuntSendmsg4, "sendmsg6": &p.ShuntSendmsg6, "connect4": &p.ShuntConnect4, "connect6": &p.ShuntConnect6,
	} {
		if name == "setsockopt" && !p.dns {
			continue
		}
		if *program, err = programOf(filepath.Join(p.linkDir(id), name)); err != nil {
			return err
		}
	}
	return nil
}

func programOf(pin string) (*ebpf.Program, error) {
	pinned, err := link.LoadPinnedLink(pin, nil)
	if err != nil {
		return nil, err
	}
	defer pinned.Close()
	info, err := pinned.Info()
	if err != nil {
		return nil, err
	}
	if cgroup := info.Cgroup(); cgroup == nil || cgroup.CgroupId == 0 {
		return nil, errors.New("its cgroup is gone")
	}
	return ebpf.NewProgramFromID(info.Program)
}
