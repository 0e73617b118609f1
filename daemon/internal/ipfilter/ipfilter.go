// Package ipfilter tells which addresses the IPAddressDeny= and IPAddressAllow= of a systemd unit let it reach.
//
// systemd compiles those of a unit and of its slices into a program on the unit's cgroup. This package has the kernel
// run that program on a made-up packet, so the answer is that of the filter in force, whatever the unit's files say.
package ipfilter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"shunt/daemon/internal/systemd"
)

// programName is that of the program for outgoing packets. The one for incoming packets has the same lists.
// Before version 250, systemd gave them no name. With no systemd in sight, as in a pod, a nameless one is taken for another's.
const programName = "sd_fw_egress"

// maxVerdicts bounds those that a Filter remembers.
const maxVerdicts = 4096

// Filter is that of a cgroup at one moment. A nil one admits everything. It is safe for concurrent use.
// Its descriptors are closed when it is collected.
type Filter struct {
	// seen are all the programs that the cgroup had, and ids those of them that deny something.
	seen, ids []ebpf.ProgramID
	programs  []*ebpf.Program

	mu       sync.Mutex
	verdicts map[netip.Addr]bool
}

// Read returns a cgroup's filter, which is last if that still holds.
func Read(cgroup string, last *Filter) (f *Filter, err error) {
	// systemd replaces the program when it reloads, which can be between two steps here.
	for range 3 {
		if f, err = read(cgroup, last); !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("read the IP filter of %s: %w", cgroup, err)
	}
	return f, nil
}

func read(cgroup string, last *Filter) (*Filter, error) {
	dir, err := os.Open(cgroup)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	found, err := link.QueryPrograms(link.QueryOptions{Target: int(dir.Fd()), Attach: ebpf.AttachCGroupInetEgress, QueryFlags: unix.BPF_F_QUERY_EFFECTIVE})
	if err != nil || len(found.Programs) == 0 {
		return nil, err
	}
	f := &Filter{verdicts: map[netip.Addr]bool{}}
	for _, attached := range found.Programs {
		f.seen = append(f.seen, attached.ID)
	}
	if last != nil && slices.Equal(last.seen, f.seen) {
		return last, nil
	}
	for _, id := range f.seen {
		program, err := ebpf.NewProgramFromID(id)
		if err != nil {
			return nil, err
		}
		if denies, err := deniesSomething(program); denies && err == nil {
			f.ids, f.programs = append(f.ids, id), append(f.programs, program)
		} else if err = errors.Join(err, program.Close()); err != nil {
			return nil, err
		}
	}
	return f, nil
}

// deniesSomething tells systemd's filters from others' programs, and from those that only count for IPAccounting=.
func deniesSomething(program *ebpf.Program) (bool, error) {
	info, err := program.Info()
	if err != nil || info.Name != programName && (info.Name != "" || !systemd.Booted()) {
		return false, err
	}
	// A list of addresses is a trie, and "any" is in the code.
	tables, _ := info.MapIDs()
	for _, id := range tables {
		table, err := ebpf.NewMapFromID(id)
		if err != nil {
			return false, err
		}
		isList := table.Type() == ebpf.LPMTrie
		if _ = table.Close(); isList {
			return true, nil
		}
	}
	passes, err := run(program, netip.IPv4Unspecified())
	return !passes, err
}

// run shows a program the header of a packet to an address.
func run(program *ebpf.Program, to netip.Addr) (passes bool, err error) {
	const etherType, header, destination4, destination6 = 12, 14, 16, 24
	var frame [header + 40]byte
	if to.Is4() {
		binary.BigEndian.PutUint16(frame[etherType:], unix.ETH_P_IP)
		frame[header] = 4<<4 | 5
		copy(frame[header+destination4:], to.AsSlice())
	} else {
		binary.BigEndian.PutUint16(frame[etherType:], unix.ETH_P_IPV6)
		frame[header] = 6 << 4
		copy(frame[header+destination6:], to.AsSlice())
	}
	verdict, err := program.Run(&ebpf.RunOptions{Data: frame[:]})
	return verdict&1 == 1, err
}

// Restricts reports whether the filter may deny any address.
func (f *Filter) Restricts() bool { return f != nil && len(f.ids) > 0 }

// Version is the same for filters that are made of the same programs, and empty for one that denies nothing.
func (f *Filter) Version() string {
	if !f.Restricts() {
		return ""
	}
	return fmt.Sprint(f.ids)
}

// Lists reports whether an address passes only because it is allowed: the filter denies what it does not name.
func (f *Filter) Lists(address netip.Addr) bool {
	unnamed := netip.IPv6Unspecified()
	if address.Unmap().Is4() {
		unnamed = netip.IPv4Unspecified()
	}
	return !f.Admits(unnamed) && f.Admits(address)
}

// Admits reports whether packets to an address pass. If the kernel will not say, they do not.
func (f *Filter) Admits(address netip.Addr) bool {
	if !f.Restricts() {
		return true
	}
	address = address.Unmap()
	f.mu.Lock()
	defer f.mu.Unlock()
	if passes, known := f.verdicts[address]; known {
		return passes
	}
	passes := true
	for _, program := range f.programs {
		ok, err := run(program, address)
		if err != nil {
			return false
		}
		passes = passes && ok
	}
	if len(f.verdicts) == maxVerdicts {
		clear(f.verdicts)
	}
	f.verdicts[address] = passes
	return passes
}
