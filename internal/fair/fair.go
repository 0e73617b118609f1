// Package fair shares a limited resource so that no party can take it all.
package fair

import "sync"

// greed is how many times the free units a party may hold. So one party alone
// gets three quarters of a pool, and leaves three quarters of the rest to the next.
const greed = 3

// Pool counts the units that each party holds. It is safe for concurrent use, and a nil Pool has no limit.
//
// A party's share is not fixed, since the parties are not known: it shrinks as the pool fills.
type Pool struct {
	mu         sync.Mutex
	size, used int
	held       map[uint64]int
}

// New returns an empty Pool.
func New(size int) *Pool { return &Pool{size: size, held: map[uint64]int{}} }

// Resize takes nothing back.
func (p *Pool) Resize(size int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.size = size
}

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
	p.mu.Lock()
	defer p.mu.Unlock()
	if free := p.size - p.used; free <= 0 || !inherited && p.held[s.party] >= greed*free {
		return false
	}
	p.held[s.party]++
	p.used++
	return true
}

// IsTight reports whether the party holds over half of what it may now, and so should give back what it does not need.
func (s Share) IsTight() bool {
	p := s.pool
	if p == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return 2*p.held[s.party] > greed*(p.size-p.used)
}

// Give returns a unit.
func (s Share) Give() {
	p := s.pool
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.used--
	if p.held[s.party]--; p.held[s.party] == 0 {
		delete(p.held, s.party)
	}
}

// Used returns how many units are held, of how many.
func (p *Pool) Used() (used, size int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used, p.size
}
