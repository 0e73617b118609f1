package wire

import (
	"runtime"
	"testing"
	"time"
)

func TestABurstLeavesAFixedAmountSpare(t *testing.T) {
	const limit = 5 << 20
	burst := make([]*Buffer, 2*limit/BufferSize)
	for i := range burst {
		burst[i] = GetBuffer()
	}
	for _, b := range burst {
		b.Release()
	}
	clear(burst)
	for end := time.Now().Add(time.Minute); Spare() != limit; runtime.GC() {
		if Spare() > limit || time.Now().After(end) {
			t.Fatalf("%d bytes are spare, want %d", Spare(), limit)
		}
	}
}
