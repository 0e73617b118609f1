package message

import (
	"sync/atomic"

	"shunt/internal/fair"
)

// Budget counts the bytes that are buffered for one workload. They are of three kinds: copies, which
// can be done without; data that is on its way, which cannot; and room that peers have been promised.
type Budget struct {
	// Descriptors is the workload's share of them.
	Descriptors                     fair.Share
	Limit                           int64
	copies, passing, promised, lent atomic.Int64
}

// Take is for a copy. It reports false, and takes nothing, if the bytes do not fit.
func (b *Budget) Take(n int) bool {
	if b.copies.Add(int64(n))+b.passing.Load() <= b.Limit {
		return true
	}
	b.Give(n)
	return false
}

// Give undoes Take.
func (b *Budget) Give(n int) { b.copies.Add(-int64(n)) }

// Hold is for data that has arrived, and so cannot be refused. Whoever calls it slows its source while the budget is Tight.
func (b *Budget) Hold(n int) { b.passing.Add(int64(n)) }

// Release undoes Hold.
func (b *Budget) Release(n int) { b.passing.Add(-int64(n)) }

// Tight reports whether the budget is nearly used up. Copies alone never make it so, or they would slow all traffic.
func (b *Budget) Tight() bool { return b.above(b.Limit/4*3, b.Limit/4) }

// Ample reports whether the budget is so far from Tight that it will not be back there at once.
func (b *Budget) Ample() bool { return !b.above(b.Limit/2, b.Limit/8) }

func (b *Budget) above(all, passing int64) bool {
	n := b.passing.Load()
	return n > passing && n+b.copies.Load() > all
}

// Promise is for a window that is wider than usual. It reports false, and promises nothing, if to fill
// all such windows would take over half the budget. A promise holds no memory, and counts against no other use.
func (b *Budget) Promise(n int) bool {
	if b.promised.Add(int64(n))+b.passing.Load() <= b.Limit/2 {
		return true
	}
	b.Withdraw(n)
	return false
}

// Withdraw undoes Promise.
func (b *Budget) Withdraw(n int) { b.promised.Add(-int64(n)) }

// Spacious reports whether the budget is Ample, and large enough that a window of this size is a small part of it.
func (b *Budget) Spacious(window int) bool { return b.Limit >= 16*int64(window) && b.Ample() }

// Lend is Promise for the window of a client's whole connection. Those have half the budget to themselves.
func (b *Budget) Lend(n int) bool {
	if b.lent.Add(int64(n)) <= b.Limit/2 {
		return true
	}
	b.Repay(n)
	return false
}

// Repay undoes Lend.
func (b *Budget) Repay(n int) { b.lent.Add(-int64(n)) }
