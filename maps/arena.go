package maps

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// LimitError is a configuration that does not fit.
type LimitError struct {
	// Limit is the name of the setting, and Size its value.
	Limit string
	Size  int
	What  string
}

func (e *LimitError) Error() string {
	return fmt.Sprintf("the kernel has no room for more %s: raise --%s, which is %d", e.What, e.Limit, e.Size)
}

// extent is consecutive indexes of an arena.
type extent struct {
	arena        *arena
	first, count uint32
}

// arena hands out the indexes of an array, but for 0.
type arena struct {
	full LimitError
	used int
	// free is sorted, and no two of its entries touch.
	free []extent
}

func newArena(size int, limit, what string) *arena {
	a := &arena{full: LimitError{Limit: limit, Size: size, What: what}}
	a.free = []extent{{a, 1, uint32(size)}}
	return a
}

func (a *arena) take(count int) (extent, error) {
	if count == 0 {
		return extent{arena: a}, nil
	}
	for i := range a.free {
		gap := &a.free[i]
		if int(gap.count) < count {
			continue
		}
		taken := extent{a, gap.first, uint32(count)}
		gap.first += taken.count
		if gap.count -= taken.count; gap.count == 0 {
			a.free = slices.Delete(a.free, i, i+1)
		}
		a.used += count
		return taken, nil
	}
	return extent{}, &a.full
}

// end returns the highest index that is taken, or 0.
func (a *arena) end() int {
	if n := len(a.free); n > 0 && int(a.free[n-1].first+a.free[n-1].count) > a.full.Size {
		return int(a.free[n-1].first) - 1
	}
	return a.full.Size
}

func (e extent) release() {
	if e.count == 0 {
		return
	}
	a := e.arena
	a.used -= int(e.count)
	i, _ := slices.BinarySearchFunc(a.free, e.first, func(gap extent, first uint32) int { return cmp.Compare(gap.first, first) })
	if i < len(a.free) && e.first+e.count == a.free[i].first {
		e.count += a.free[i].count
		a.free = slices.Delete(a.free, i, i+1)
	}
	if i > 0 && a.free[i-1].first+a.free[i-1].count == e.first {
		a.free[i-1].count += e.count
	} else {
		a.free = slices.Insert(a.free, i, e)
	}
}

// batchSize is the entries of one system call. One list of all would be copied many times as it grew.
const batchSize = 1024

// writes collects entries of an array.
type writes[T any] []batch[T]

type batch[T any] struct {
	keys   []uint32
	values []T
}

func (w *writes[T]) add(first uint32, values ...T) {
	for i, value := range values {
		if len(*w) == 0 {
			*w = make(writes[T], 1)
		} else if len((*w)[len(*w)-1].keys) == batchSize {
			*w = append(*w, batch[T]{make([]uint32, 0, batchSize), make([]T, 0, batchSize)})
		}
		last := &(*w)[len(*w)-1]
		last.keys, last.values = append(last.keys, first+uint32(i)), append(last.values, value)
	}
}

func (w *writes[T]) flush(m *ebpf.Map) error {
	for _, b := range *w {
		if _, err := m.BatchUpdate(b.keys, b.values, nil); err != nil {
			return err
		}
	}
	*w = nil
	return nil
}

// words is an array of the kernel's, mapped into memory so that each store is atomic.
type words struct {
	memory []byte
	at     []atomic.Uint64
}

// The kernel rounds each value of an array up to whole words.
func mapWords(m *ebpf.Map) (words, error) {
	return mapFirstWords(m, int(m.MaxEntries())*int((m.ValueSize()+7)/8))
}

func mapFirstWords(m *ebpf.Map, count int) (words, error) {
	page := os.Getpagesize()
	memory, err := unix.Mmap(m.FD(), 0, (8*count+page-1)/page*page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return words{}, fmt.Errorf("map %s into memory: %w", m, err)
	}
	return words{memory, unsafe.Slice((*atomic.Uint64)(unsafe.Pointer(&memory[0])), count)}, nil
}

// unmap does nothing to the zero value.
func (w words) unmap() { _ = unix.Munmap(w.memory) }

// rcuBarrier waits for the programs that are running to return.
// The kernel does that for each update of a map of maps.
type rcuBarrier struct{ outer, inner *ebpf.Map }

func newBarrier() (b rcuBarrier, err error) {
	inner := &ebpf.MapSpec{Name: "shunt_barrier", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	if b.inner, err = ebpf.NewMap(inner); err == nil {
		b.outer, err = ebpf.NewMap(&ebpf.MapSpec{Name: inner.Name, Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: inner})
	}
	return b, err
}

func (b rcuBarrier) wait() error { return b.outer.Put(uint32(0), b.inner) }
