package loader

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
)

// verifiers is how many programs the kernel checks at once. That is most of a daemon's start, and nearly all of it goes on two of them.
const verifiers = 2

// programPrefix comes before the name of its hook in a program's.
const programPrefix = "shunt_"

// programs returns the fields that hold them, by the names of their hooks.
func (p *Programs) programs() map[string]**ebpf.Program {
	return map[string]**ebpf.Program{
		"setsockopt": &p.ShuntSetsockopt, "release": &p.ShuntRelease, "sockops": &p.ShuntSockops,
		"getpeername4": &p.ShuntGetpeername4, "getpeername6": &p.ShuntGetpeername6, "recvmsg4": &p.ShuntRecvmsg4, "recvmsg6": &p.ShuntRecvmsg6,
		"sendmsg4": &p.ShuntSendmsg4, "sendmsg6": &p.ShuntSendmsg6, "connect4": &p.ShuntConnect4, "connect6": &p.ShuntConnect6,
	}
}

// load is the spec's LoadAndAssign, which would load one program after the other, and keep no map of the variables.
func (p *Programs) load(spec *ebpf.CollectionSpec, state map[string]*ebpf.Map) error {
	programs := spec.Programs
	spec.Programs = nil
	all, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: state})
	if err != nil {
		return err
	}
	p.maps = maps.Clone(all.Maps)
	if all.Programs, err = loadPrograms(programs, all.Maps); err == nil {
		err = all.Assign(&p.ShuntObjects)
	}
	if err != nil {
		all.Close()
	}
	return err
}

// loadPrograms returns those that it has loaded, after an error too.
func loadPrograms(specs map[string]*ebpf.ProgramSpec, tables map[string]*ebpf.Map) (map[string]*ebpf.Program, error) {
	programs := slices.SortedFunc(maps.Values(specs), func(a, b *ebpf.ProgramSpec) int { return len(b.Instructions) - len(a.Instructions) })
	loaded, errs := make([]*ebpf.Program, len(programs)), make([]error, len(programs))
	var loading sync.WaitGroup
	turns := make(chan struct{}, verifiers)
	for i, program := range programs {
		turns <- struct{}{}
		loading.Go(func() {
			loaded[i], errs[i] = loadProgram(program, tables)
			<-turns
		})
	}
	loading.Wait()
	byName := map[string]*ebpf.Program{}
	for i, program := range loaded {
		if program != nil {
			byName[programs[i].Name] = program
		}
	}
	return byName, cmp.Or(errs...)
}

func loadProgram(spec *ebpf.ProgramSpec, tables map[string]*ebpf.Map) (*ebpf.Program, error) {
	for i := range spec.Instructions {
		if in := &spec.Instructions[i]; in.IsLoadFromMap() && tables[in.Reference()] != nil {
			if err := in.AssociateMap(tables[in.Reference()]); err != nil {
				return nil, err
			}
		}
	}
	program, err := ebpf.NewProgram(spec)
	if err != nil {
		return nil, fmt.Errorf("program %s: %w", spec.Name, err)
	}
	return program, nil
}
