package maps

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"shunt/bpf"
	"shunt/config/model"
)

// State is the pinned maps, which every daemon of a run folder shares.
type State struct {
	Maps *bpf.ShuntMaps
}

// Identity stands for a namespace, labels and a service account in the kernel.
type Identity uint64

// fingerprint is never 0. It resists a tenant who would craft labels that pass for another's.
func fingerprint(parts ...string) uint64 {
	var text []byte
	for _, part := range parts {
		text = append(binary.AppendUvarint(text, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(text)
	return max(1, binary.LittleEndian.Uint64(sum[:]))
}

// IdentityOf is the same in every process.
func IdentityOf(caller model.Caller) Identity {
	var all []byte
	for _, trait := range traitsOf(caller.Source()) {
		all = binary.LittleEndian.AppendUint64(all, trait)
	}
	if caller.ServiceAccount != "" {
		return Identity(fingerprint(string(all), caller.ServiceAccount))
	}
	return Identity(fingerprint(string(all)))
}

// insert writes an element of a hash map. The kernel takes it from a small stock, and some kernels,
// such as user-mode Linux, refill that only at their next tick. Until then they are out of memory.
func insert[K, V any](m *ebpf.Map, key *K, value *V) error {
	const tries, pause = 200, 2 * time.Millisecond
	for try := 1; ; try++ {
		if err := m.Put(key, value); !errors.Is(err, unix.ENOMEM) || try == tries {
			return err
		}
		time.Sleep(pause)
	}
}

// put leaves an equal entry alone, because a lookup can miss one that is being replaced.
func put[K any, V comparable](m *ebpf.Map, what string, key K, value V) error {
	var old V
	if m.Lookup(&key, &old) == nil && old == value {
		return nil
	}
	err := insert(m, &key, &value)
	if errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("the kernel's limit on %s is %d", what, m.MaxEntries())
	}
	return err
}

func remove[K any](m *ebpf.Map, key K) error {
	if err := m.Delete(&key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// SetWorkload gives the processes of a cgroup, and of those below it, an identity.
func (s State) SetWorkload(cgroup uint64, caller model.Caller) error {
	identity := uint64(IdentityOf(caller))
	for _, trait := range traitsOf(caller.Source()) {
		if err := put(s.Maps.Traits, "the labels of all distinct workloads", bpf.ShuntTrait{Identity: identity, Trait: trait}, uint8(1)); err != nil {
			return err
		}
	}
	return put(s.Maps.Workloads, "workloads", cgroup, bpf.ShuntWorkload{Identity: identity})
}

// Exempt keeps a cgroup from being steered, whatever is enrolled above it.
func (s State) Exempt(cgroup uint64) error {
	return put(s.Maps.Workloads, "workloads", cgroup, bpf.ShuntWorkload{})
}

// RemoveWorkload undoes SetWorkload or Exempt. The labels stay until Prune.
func (s State) RemoveWorkload(cgroup uint64) error { return remove(s.Maps.Workloads, cgroup) }

// Network is what the kernel knows of a network namespace.
type Network struct {
	// Source4 and Source6 are the addresses that its unbound sockets leave from, if known.
	Source4, Source6 netip.Addr
	// The daemon's ports on its loopback, or 0.
	Proxy4, Proxy6, DNS uint16
}

// SetNetwork describes the namespace with a cookie.
func (s State) SetNetwork(cookie uint64, n Network) error {
	if !n.Source4.IsValid() {
		n.Source4 = netip.IPv4Unspecified()
	}
	return put(s.Maps.Networks, "network namespaces", cookie, bpf.ShuntNetwork{
		Source4: toAddress(n.Source4), Source6: toAddress(n.Source6),
		Proxy4: uint32(n.Proxy4), Proxy6: uint32(n.Proxy6), Dns: uint32(n.DNS),
	})
}

// HasNetwork reports whether SetNetwork has described a namespace.
func (s State) HasNetwork(cookie uint64) bool {
	return s.Maps.Networks.Lookup(&cookie, new(bpf.ShuntNetwork)) == nil
}

// RemoveNetwork undoes SetNetwork.
func (s State) RemoveNetwork(cookie uint64) error { return remove(s.Maps.Networks, cookie) }

// entries reads a hash map. It may miss those that change meanwhile.
func entries[K comparable, V any](m *ebpf.Map) map[K]V {
	all := map[K]V{}
	var key K
	var value V
	for iterator := m.Iterate(); iterator.Next(&key, &value); {
		all[key] = value
	}
	return all
}

// Prune removes the workloads and networks that are not to be kept, and the labels that no workload has.
// Exemptions stay, since a daemon that is draining may rely on one. Nothing else may change those maps meanwhile.
func (s State) Prune(keepWorkload, keepNetwork func(uint64) bool) {
	inUse := map[uint64]bool{}
	for cgroup, w := range entries[uint64, bpf.ShuntWorkload](s.Maps.Workloads) {
		if w.Identity == 0 || keepWorkload(cgroup) {
			inUse[w.Identity] = true
		} else {
			_ = s.RemoveWorkload(cgroup)
		}
	}
	for key := range entries[bpf.ShuntTrait, uint8](s.Maps.Traits) {
		if !inUse[key.Identity] {
			_ = remove(s.Maps.Traits, key)
		}
	}
	for cookie := range entries[uint64, bpf.ShuntNetwork](s.Maps.Networks) {
		if !keepNetwork(cookie) {
			_ = s.RemoveNetwork(cookie)
		}
	}
}

// Usage reports on the maps that can fill up. It costs a system call for each entry.
func (s State) Usage() (usage []Usage) {
	m := s.Maps
	for name, table := range map[string]*ebpf.Map{
		"workloads": m.Workloads, "labels": m.Traits, "networks": m.Networks,
		"redirects": m.Redirects, "loads": m.Loads, "datagram_peers": m.DatagramPeers,
	} {
		u := Usage{Table: name, Size: int(table.MaxEntries())}
		key, _ := table.NextKeyBytes(nil)
		for ; key != nil && u.Used < u.Size; u.Used++ {
			key, _ = table.NextKeyBytes(key)
		}
		usage = append(usage, u)
	}
	return usage
}
