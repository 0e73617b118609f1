// Package fair shares a limited resource so that no party can take it all.
package fair

import (
	"sync/atomic"

	"shunt/internal/census"
)

// greed is how many times the free units a party may hold. So one party alone
// gets three quarters of a pool, and leaves three quarters of the rest to the next.
const greed = 3

// Pool counts the units that each party holds. It is safe for concurrent use, and a nil Pool has no limit.
// Only a party that is new to it takes a lock.
//
// A party's share is not fixed, since the parties are not known: it shrinks as the pool fills.
type Pool struct {
	size, used atomic.Int64
	held       census.Table[uint64, struct{}]
}

// New returns an empty Pool.
func New(size int) *Pool {
	p := new(Pool)
	p.Resize(size)
	return p
}

// Resize takes nothing back.
func (p *Pool) Resize(size int) { p.size.Store(int64(size)) }

// Share is one party's way to a Pool. The zero Share has no limit.
type Share struct {
	pool  *Pool
	party uint64
}

// Of returns a party's Share.
func (p *Pool) Of(party uint64) Share { return Share{p, party} }

// Take reports whether the party gets one more unit, which it must Give back.
func (s Share) Take() bool { return s.take(false) }

// Inherit is Take for a unit that the party was given by an earlier Pool, where others may have come later
// than they do here. It fails only if the pool is full.
func (s Share) Inherit() bool { return s.take(true) }

func (s Share) take(inherited bool) bool {
	p := s.pool
	if p == nil {
		return true
	}
	held, before := p.held.Join(s.party, nil)
	for {
		used := p.used.Load()
		if free := p.size.Load() - used; free <= 0 || !inherited && int64(before) >= greed*free {
			held.Leave()
			return false
		}
		if p.used.CompareAndSwap(used, used+1) {
			return true
		}
	}
}

// IsTight reports whether the party holds over half of what it may now, and so should give back what it does not need.
func (s Share) IsTight() bool {
	p := s.pool
	if p == nil {
		return false
	}
	var n int64
	if held := p.held.Find(s.party); held != nil {
		n = int64(held.Users())
	}
	return 2*n > greed*(p.size.Load()-p.used.Load())
}

// Give returns a unit.
func (s Share) Give() {
	p := s.pool
	if p == nil {
		return
	}
	p.held.Find(s.party).Leave()
	p.used.Add(-1)
}

// Used returns how many units are held, of how many.
func (p *Pool) Used() (used, size int) { return int(p.used.Load()), int(p.size.Load()) }
