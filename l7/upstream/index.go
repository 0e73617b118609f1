package upstream

import (
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"shunt/internal/spread"
)

// index finds a Network's pools with no lock. It may miss one while it grows, and the group's own map then has it.
type index struct {
	chains atomic.Pointer[[]atomic.Pointer[pool]]

	// mu comes after a group's lock.
	mu    sync.Mutex
	pools int
}

// hash takes only the few words in which keys commonly differ.
func (k *poolKey) hash(want *Want) uint64 {
	address := k.address.Addr().As16()
	h := k.state.salt ^ binary.BigEndian.Uint64(address[8:]) ^ uint64(k.address.Port())<<48 ^ uint64(k.source.Port())<<32
	if k.serverName != "" {
		h ^= xxhash.Sum64String(k.serverName)
	}
	if k.way != (way{}) {
		h += spread.Mix(want.Caller.Account)
	}
	return spread.Mix(h)
}

func chainOf(chains []atomic.Pointer[pool], hash uint64) *atomic.Pointer[pool] {
	return &chains[hash&uint64(len(chains)-1)]
}

func (x *index) find(key *poolKey, hash uint64) *pool {
	if chains := x.chains.Load(); chains != nil {
		for p := chainOf(*chains, hash).Load(); p != nil; p = p.next.Load() {
			if p.hash == hash && p.poolKey == *key {
				return p
			}
		}
	}
	return nil
}

func (x *index) add(p *pool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	var chains []atomic.Pointer[pool]
	if old := x.chains.Load(); old != nil {
		chains = *old
	}
	push := func(p *pool) {
		chain := chainOf(chains, p.hash)
		p.next.Store(chain.Load())
		chain.Store(p)
	}
	if x.pools++; x.pools > len(chains) {
		old := chains
		chains = make([]atomic.Pointer[pool], max(1, 2*len(old)))
		for i := range old {
			for moved := old[i].Load(); moved != nil; {
				next := moved.next.Load()
				push(moved)
				moved = next
			}
		}
		x.chains.Store(new(chains))
	}
	push(p)
}

func (x *index) remove(p *pool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	at := chainOf(*x.chains.Load(), p.hash)
	for at.Load() != p {
		at = &at.Load().next
	}
	at.Store(p.next.Load())
	x.pools--
}
