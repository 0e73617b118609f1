package memory

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"os"
	"runtime/debug"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

const (
	// heapPercent of a cgroup's limit is Go's. The cgroup also pays for the kernel's tables and the sockets' buffers.
	heapPercent = 80
	// resizeEvery is how often the limit is read again, since a pod or a unit can be resized as it runs.
	resizeEvery = time.Minute
)

// Limit has the collector work harder near the least memory limit of this process's
// cgroup and those above it, unless GOMEMLIMIT is set. It follows that limit until ctx ends.
func Limit(ctx context.Context, log *slog.Logger) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	follow(log)
	go func() {
		for tick := time.Tick(resizeEvery); ; {
			select {
			case <-ctx.Done():
				return
			case <-tick:
				follow(log)
			}
		}
	}()
}

func follow(log *slog.Logger) {
	switch limit, err := memlimit.FromCgroup(); {
	case errors.Is(err, memlimit.ErrNoLimit):
		debug.SetMemoryLimit(math.MaxInt64)
	case err != nil:
		log.Debug("cannot read the cgroup's memory limit", "error", err)
	default:
		if heap := int64(limit / 100 * heapPercent); debug.SetMemoryLimit(heap) != heap {
			log.Info("the heap is kept within the cgroup's memory limit", "limit", limit, "heap", heap)
		}
	}
}
