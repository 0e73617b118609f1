package memory

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"
)

func awaitPercent(t *testing.T, want uint64) {
	t.Helper()
	sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		runtime.GC()
		if metrics.Read(sample); sample[0].Value.Uint64() == want {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("the collector's pace is %d%%, want %d%%", sample[0].Value.Uint64(), want)
		}
	}
}

func TestPaceFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	Pace()
	large := make([]byte, 8*headroom)
	awaitPercent(t, leastPercent)
	runtime.KeepAlive(large)
	awaitPercent(t, 100)
}
