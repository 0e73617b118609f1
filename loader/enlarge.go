package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"shunt/bpf"
)

// Ceilings returns the sizes that Options.Limits allows.
func (p *Programs) Ceilings() bpf.Sizes { return p.ceilings }

// Enlarge makes empty maps for the tables that sizes has more room for, and loads again the programs that use those.
// All other maps, and the variables, are shared with the programs in force.
//
// It then calls move with the maps as they would be. That fills the new ones, and calls swap, which puts the new programs
// wherever the old ones are attached, and them and their maps in p's fields. If swap fails or is not called, nothing has changed.
// The maps that are not in force when move returns are closed. Calls must not overlap, with each other or with Close.
func (p *Programs) Enlarge(sizes bpf.Sizes, move func(larger *bpf.ShuntMaps, swap func() error) error) error {
	spec, err := bpf.LoadShunt()
	if err != nil {
		return err
	}
	sizes.Apply(spec)
	// It holds what is new until the swap, and what is old after it.
	spare := &ebpf.Collection{Maps: map[string]*ebpf.Map{}}
	defer spare.Close()
	larger, all, now := p.ShuntMaps, maps.Clone(p.maps), p.Sizes()
	for table := range bpf.Tables {
		if sizes[table] <= now[table] {
			continue
		}
		for name, field := range larger.Of(table) {
			if *field, err = ebpf.NewMap(spec.Maps[name]); err != nil {
				return explain("create the map "+name, err)
			}
			spare.Maps[name], all[name] = *field, *field
		}
	}
	maps.DeleteFunc(spec.Programs, func(_ string, program *ebpf.ProgramSpec) bool {
		return !slices.ContainsFunc(program.Instructions, func(in asm.Instruction) bool { return in.IsLoadFromMap() && spare.Maps[in.Reference()] != nil })
	})
	if spare.Programs, err = loadPrograms(spec.Programs, all); err != nil {
		return explain("load the programs", err)
	}
	return move(&larger, func() error { return p.swap(spare) })
}

// swap exchanges some programs and maps with p's own.
func (p *Programs) swap(spare *ebpf.Collection) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var changes []relink
	defer func() {
		for _, c := range changes {
			_ = c.link.Close()
		}
	}()
	// The folder also has the links that were lent. All are opened first, so that undoing a change cannot lack a descriptor.
	cgroups, err := os.ReadDir(filepath.Join(p.pins, linksDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	programs := p.programs()
	for _, cgroup := range cgroups {
		id, err := strconv.ParseUint(cgroup.Name(), 10, 64)
		if err != nil {
			continue
		}
		for name, field := range programs {
			next := spare.Programs[programPrefix+name]
			if next == nil {
				continue
			}
			pinned, err := link.LoadPinnedLink(filepath.Join(p.linkDir(id), name), nil)
			if err == nil {
				changes = append(changes, relink{pinned, *field, next})
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	for i, c := range changes {
		if err := c.apply(); err != nil {
			for _, done := range changes[:i] {
				err = errors.Join(err, relink{done.link, done.to, done.from}.apply())
			}
			return err
		}
	}

	for name, field := range programs {
		if name = programPrefix + name; spare.Programs[name] != nil {
			*field, spare.Programs[name] = spare.Programs[name], *field
		}
	}
	for table := range bpf.Tables {
		for name, field := range p.Of(table) {
			if spare.Maps[name] != nil {
				*field, spare.Maps[name] = spare.Maps[name], *field
				p.maps[name] = *field
			}
		}
	}
	return nil
}

// relink is a change of a link's program.
type relink struct {
	link     link.Link
	from, to *ebpf.Program
}

// apply leaves alone a link that is detached, or that has another daemon's program.
func (r relink) apply() error {
	raw, ok := r.link.(interface {
		UpdateArgs(link.RawLinkUpdateOptions) error
	})
	if !ok {
		return fmt.Errorf("a pinned %T cannot take another program", r.link)
	}
	err := raw.UpdateArgs(link.RawLinkUpdateOptions{New: r.to, Old: r.from, Flags: unix.BPF_F_REPLACE})
	if errors.Is(err, unix.ENOLINK) || errors.Is(err, unix.EPERM) && r.isAnothers() {
		return nil
	}
	return err
}

func (r relink) isAnothers() bool {
	linked, linkErr := r.link.Info()
	own, err := r.from.Info()
	if linkErr != nil || err != nil {
		return false
	}
	id, _ := own.ID()
	return linked.Program != id
}
