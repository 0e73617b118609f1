package loader

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/cilium/ebpf"

	"shunt/bpf"
)

// verifiers is how many programs the kernel checks at once. That is most of a daemon's start, and nearly all of it goes on two of them.
const verifiers = 2

// loadAndAssign is the spec's LoadAndAssign, which would load one program after the other.
func loadAndAssign(spec *ebpf.CollectionSpec, objects *bpf.ShuntObjects, state map[string]*ebpf.Map) error {
	programs := slices.SortedFunc(maps.Values(spec.Programs), func(a, b *ebpf.ProgramSpec) int { return len(b.Instructions) - len(a.Instructions) })
	spec.Programs = nil
	all, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: state})
	if err != nil {
		return err
	}
	defer all.Close() // But for what has been assigned.

	loaded, errs := make([]*ebpf.Program, len(programs)), make([]error, len(programs))
	var loading sync.WaitGroup
	turns := make(chan struct{}, verifiers)
	for i, program := range programs {
		turns <- struct{}{}
		loading.Go(func() {
			loaded[i], errs[i] = loadProgram(program, all.Maps)
			<-turns
		})
	}
	loading.Wait()
	for i, program := range loaded {
		if program != nil {
			all.Programs[programs[i].Name] = program
		}
	}
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	return all.Assign(objects)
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
