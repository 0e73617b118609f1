package message

import "sync/atomic"

// Budget counts the bytes that are buffered for one workload.
type Budget struct {
	Limit int64
	used  atomic.Int64
}

// Take reports false, and takes nothing, if the bytes do not fit.
func (b *Budget) Take(n int) bool {
	if b.used.Add(int64(n)) <= b.Limit {
		return true
	}
	b.Give(n)
	return false
}

// Give undoes Take.
func (b *Budget) Give(n int) { b.used.Add(-int64(n)) }
