package planes

import (
	"cmp"
	"errors"
	"os"
	"path"
	"strings"
	"sync"

	"shunt/daemon/workload"
	"shunt/internal/meter"
	"shunt/maps"
)

// nameOf returns what stays the same of a workload from run to run, if anything does. A template's instances share a name.
func nameOf(w workload.Workload) string {
	unit, isUnit := strings.CutSuffix(path.Base(w.Name), ".service")
	if unit, _, _ = strings.Cut(unit, "@"); !isUnit {
		unit = ""
	}
	return cmp.Or(w.Owner, w.SelectedBy, unit)
}

var warnOfDiag sync.Once

// Harvest gives the Meter what the kernel has counted. With open, it also asks the sockets that are. Calls must not overlap.
func (p *Planes) Harvest(open bool) {
	var sockets maps.OpenSockets
	if open {
		sockets = p.openSockets
	}
	p.Tables.Harvest(sockets, func(t maps.Tally) bool {
		tap := p.Meter.Account(t.Workload)
		if tap == nil {
			return false
		}
		if t.Crowded {
			p.Meter.NoteCoarsened(t.Opened)
		}
		var link meter.Link
		if cluster := p.Proxy.Rules().Cluster(t.Destination); cluster != nil {
			link = tap.To(cluster, t.Endpoint)
		}
		tap.Connections(link, meter.FlagsOf(t.Failure), meter.Traffic{Opened: t.Opened, Closed: t.Closed, Sent: t.Read, Received: t.Written})
		return true
	})
}

func (p *Planes) openSockets(cookie uint64, storage int, visit func(value []byte, acked, received uint64)) {
	p.mu.RLock()
	n := p.networks[cookie]
	p.mu.RUnlock()
	if n == nil {
		return
	}
	if err := n.ns.StoredTCP(storage, visit); err != nil && !errors.Is(err, os.ErrClosed) {
		warnOfDiag.Do(func() {
			p.Log.Warn("cannot read the bytes of open connections, which then count when they end; that needs CONFIG_INET_TCP_DIAG", "error", err)
		})
	}
}
