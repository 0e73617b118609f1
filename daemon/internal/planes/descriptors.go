package planes

import (
	"math"

	"golang.org/x/sys/unix"
)

// sizeDescriptors leaves to workloads' sockets what the daemon does not need for itself. The limit can change at any time.
func (p *Planes) sizeDescriptors() {
	// Pipes take up to a sixteenth of the limit. As much again is for files, sources, the admin API and sockets that are being copied.
	const part, fixed, eachNetwork = 8, 96, 5
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return
	}
	p.mu.RLock()
	own := fixed + eachNetwork*len(p.networks)
	if applied := p.applied.Load(); applied != nil && applied.Security != nil {
		own += len(inboundKinds) * len(p.networks)
	}
	p.mu.RUnlock()
	all := int(min(limit.Cur, math.MaxInt32))
	p.Descriptors.Resize(max(all-all/part-own-len(p.Listeners()), all/part))
}
