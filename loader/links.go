package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

const linksDir = "links"

// steered is a cgroup that Steer was told of.
type steered struct {
	path string
	// attached is false if the programs of a cgroup above it serve it.
	attached bool
}

type hook struct {
	name    string
	attach  ebpf.AttachType
	program *ebpf.Program
}

// hooks lists the programs that undo a rewrite before those that make one.
func (p *Programs) hooks() []hook {
	var hooks []hook
	if p.dns {
		hooks = append(hooks, hook{"setsockopt", ebpf.AttachCGroupSetsockopt, p.ShuntSetsockopt})
	}
	return append(hooks, []hook{
		{"release", ebpf.AttachCgroupInetSockRelease, p.ShuntRelease},
		{"sockops", ebpf.AttachCGroupSockOps, p.ShuntSockops},
		{"getpeername4", ebpf.AttachCgroupInet4GetPeername, p.ShuntGetpeername4},
		{"getpeername6", ebpf.AttachCgroupInet6GetPeername, p.ShuntGetpeername6},
		{"recvmsg4", ebpf.AttachCGroupUDP4Recvmsg, p.ShuntRecvmsg4},
		{"recvmsg6", ebpf.AttachCGroupUDP6Recvmsg, p.ShuntRecvmsg6},
		{"sendmsg4", ebpf.AttachCGroupUDP4Sendmsg, p.ShuntSendmsg4},
		{"sendmsg6", ebpf.AttachCGroupUDP6Sendmsg, p.ShuntSendmsg6},
		{"connect4", ebpf.AttachCGroupInet4Connect, p.ShuntConnect4},
		{"connect6", ebpf.AttachCGroupInet6Connect, p.ShuntConnect6},
	}...)
}

func isBelow(path, parent string) bool { return strings.HasPrefix(path, parent+"/") }

func (p *Programs) covered(path string) bool {
	for _, other := range p.cgroups {
		if other.attached && isBelow(path, other.path) {
			return true
		}
	}
	return false
}

// Steer makes the programs run for a cgroup and all below it, once only
// however such cgroups nest. The path must be absolute and clean.
// The programs of an earlier daemon are replaced with no gap.
func (p *Programs) Steer(id uint64, path string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cgroups[id] != nil {
		return nil
	}
	if p.covered(path) {
		p.cgroups[id] = &steered{path: path}
		return nil
	}
	if err := p.attach(id, path); err != nil {
		return err
	}
	p.cgroups[id] = &steered{path: path, attached: true}
	var errs []error
	for id, other := range p.cgroups {
		if other.attached && isBelow(other.path, path) {
			other.attached = false
			errs = append(errs, removeLinks(p.linkDir(id)))
		}
	}
	return errors.Join(errs...)
}

// Release undoes Steer. The cgroups below it that Steer was told of stay steered.
func (p *Programs) Release(id uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	gone := p.cgroups[id]
	delete(p.cgroups, id)
	if gone == nil || !gone.attached {
		return nil
	}
	var orphans []uint64
	for id, other := range p.cgroups {
		if isBelow(other.path, gone.path) {
			orphans = append(orphans, id)
		}
	}
	slices.SortFunc(orphans, func(a, b uint64) int { return len(p.cgroups[a].path) - len(p.cgroups[b].path) })
	var errs []error
	for _, id := range orphans {
		if orphan := p.cgroups[id]; !p.covered(orphan.path) {
			err := p.attach(id, orphan.path)
			if orphan.attached = err == nil; !errors.Is(err, fs.ErrNotExist) {
				errs = append(errs, err)
			}
		}
	}
	return errors.Join(append(errs, removeLinks(p.linkDir(id)))...)
}

// Reclaim puts these programs back wherever they were, after a successor has failed halfway.
func (p *Programs) Reclaim() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var errs []error
	for id, cgroup := range p.cgroups {
		if !cgroup.attached {
			continue
		}
		if err := p.attach(id, cgroup.path); !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(append(errs, p.pruneLinks())...)
}

func (p *Programs) linkDir(id uint64) string {
	return filepath.Join(p.pins, linksDir, strconv.FormatUint(id, 10))
}

func (p *Programs) attach(id uint64, path string) error {
	cgroup, err := os.Open(path)
	if err != nil {
		return err
	}
	defer cgroup.Close()
	dir := p.linkDir(id)
	stale, err := os.ReadDir(dir)
	fresh := errors.Is(err, fs.ErrNotExist)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, h := range p.hooks() {
		if err := attachHook(cgroup, h, filepath.Join(dir, h.name)); err != nil {
			if fresh {
				_ = removeLinks(dir)
			}
			if errors.Is(err, unix.EPERM) {
				return fmt.Errorf("cannot attach to %s: another program is attached to its %s hook, or above it, without the multi flag; \"bpftool cgroup tree\" names it", path, h.name)
			}
			return fmt.Errorf("attach %s to %s: %w", h.name, path, err)
		}
		stale = slices.DeleteFunc(stale, func(entry fs.DirEntry) bool { return entry.Name() == h.name })
	}
	for _, entry := range stale {
		removeLink(filepath.Join(dir, entry.Name()))
	}
	return nil
}

func attachHook(cgroup *os.File, h hook, pin string) error {
	if old, err := link.LoadPinnedLink(pin, nil); err == nil {
		err = old.Update(h.program)
		_ = old.Close()
		if !errors.Is(err, unix.ENOLINK) {
			return err
		}
		_ = os.Remove(pin) // Someone has detached it.
	}
	attached, err := link.AttachRawLink(link.RawLinkOptions{Target: int(cgroup.Fd()), Program: h.program, Attach: h.attach})
	if err != nil {
		return err
	}
	defer attached.Close()
	return attached.Pin(pin)
}

func (p *Programs) pruneLinks() error {
	entries, _ := os.ReadDir(filepath.Join(p.pins, linksDir))
	var errs []error
	for _, entry := range entries {
		id, err := strconv.ParseUint(entry.Name(), 10, 64)
		if cgroup := p.cgroups[id]; err == nil && (cgroup == nil || !cgroup.attached) {
			errs = append(errs, removeLinks(filepath.Join(p.pins, linksDir, entry.Name())))
		}
	}
	return errors.Join(errs...)
}

func removeLinks(dir string) error {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		removeLink(filepath.Join(dir, entry.Name()))
	}
	return os.RemoveAll(dir)
}

// removeLink detaches first, because the kernel frees an unpinned link only some time later.
func removeLink(pin string) {
	if l, err := link.LoadPinnedLink(pin, nil); err == nil {
		_ = l.Detach()
		_ = l.Close()
	}
	_ = os.Remove(pin)
}

// Foreign returns the names of other programs that can rewrite a cgroup's connections, its ancestors' included.
func Foreign(path string) (names []string, err error) {
	cgroup, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer cgroup.Close()
	for _, attach := range []ebpf.AttachType{ebpf.AttachCGroupInet4Connect, ebpf.AttachCGroupInet6Connect} {
		found, err := link.QueryPrograms(link.QueryOptions{Target: int(cgroup.Fd()), Attach: attach, QueryFlags: unix.BPF_F_QUERY_EFFECTIVE})
		if err != nil {
			return nil, explain("list the programs of "+path, err)
		}
		for _, attached := range found.Programs {
			name := fmt.Sprintf("id %d", attached.ID)
			if program, err := ebpf.NewProgramFromID(attached.ID); err == nil {
				if info, err := program.Info(); err == nil {
					name = fmt.Sprintf("%s (%s)", info.Name, name)
				}
				_ = program.Close()
			}
			if !strings.HasPrefix(name, programPrefix) {
				names = append(names, name)
			}
		}
	}
	return names, nil
}
