package memory

import (
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"strings"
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
	Pace(true)
	large := make([]byte, 8*headroom)
	awaitPercent(t, leastPercent)
	runtime.KeepAlive(large)
	awaitPercent(t, 100)
}

func TestRoomFollowsTheGarbage(t *testing.T) {
	const mb = 1 << 20
	for name, c := range map[string]struct {
		heapState
		want int
	}{
		"small and quiet":    {heapState{live: 5 * mb, rate: mb / 10}, 20},
		"small, some work":   {heapState{live: 10 * mb, rate: 2 * mb}, 50},
		"small and busy":     {heapState{live: 10 * mb, rate: 50 * mb}, 100},
		"large and quiet":    {heapState{live: 150 * mb, rate: mb / 10}, 10},
		"large and busy":     {heapState{live: 150 * mb, rate: 50 * mb}, 30},
		"frugal and busy":    {heapState{live: 150 * mb, rate: 50 * mb, frugal: true}, 10},
		"a start, early":     {heapState{live: 20 * mb, starting: true}, 100},
		"a start, half way":  {heapState{live: 64 * mb, starting: true}, 50},
		"a start, at a peak": {heapState{live: 150 * mb, rate: 200 * mb, starting: true}, 10},
		"nothing yet":        {heapState{starting: true}, 100},
	} {
		if got := c.percent(); got != c.want {
			t.Errorf("%s: the heap may grow by %d%%, want %d%%", name, got, c.want)
		}
	}
}

func TestOnlyLastingWorkEarnsRoom(t *testing.T) {
	h := heapState{live: 8 << 20}
	if h.noteGarbage(1<<20, 5*time.Millisecond); h.percent() > 25 {
		t.Errorf("one burst lets the heap grow by %d%%", h.percent())
	}
	for range 5 {
		h.noteGarbage(1<<20, 20*time.Millisecond)
	}
	if h.percent() != 100 {
		t.Errorf("after 100 ms of load the heap may grow by only %d%%", h.percent())
	}
}

func TestUnmappingTheBinaryFreesItsPages(t *testing.T) {
	// Unlike those of status, these counts are exact, and hold for a binary on tmpfs too.
	resident := func() int {
		rollup, _ := os.ReadFile("/proc/self/smaps_rollup")
		kib := func(name string) (n int) {
			_, rest, _ := strings.Cut(string(rollup), "\n"+name+":")
			if _, err := fmt.Sscan(rest, &n); err != nil {
				t.Fatal(err)
			}
			return n
		}
		return kib("Rss") - kib("Anonymous")
	}
	// The runtime's threads may map pages again meanwhile, so one look may not show it.
	before := resident()
	for try := 0; ; try++ {
		if unmapBinary(); resident() < before {
			return
		} else if try == 10 {
			t.Fatalf("%d KiB of files are resident, and %d were before", resident(), before)
		}
	}
}
