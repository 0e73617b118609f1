package daemon

import (
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"shunt/daemon/internal/metrics"
	"shunt/daemon/internal/sockets"
	"shunt/internal/descriptor"
	"shunt/internal/meter"
)

const (
	// countsKey names the counts among the descriptors of a takeover. A successor with no use for them closes it.
	countsKey = "istio counts"
	// meterEvery is how often the kernel's counts are taken, the series swept, and a successor told what a drain has counted.
	meterEvery = 5 * time.Second
)

// metering keeps Istio's series current, and passes them from daemon to daemon. It is nil while they are off.
type metering struct {
	*meter.Meter
	d        *daemon
	stopping chan struct{}
	running  sync.WaitGroup

	mu sync.Mutex
	// inherited is the predecessor's file, while that may still grow, and read is how much of it has been added.
	inherited *os.File
	read      int64
	// bequest is set from the offer to a successor on. The kernel's counts are then that one's to take.
	bequest *meter.Bequest
}

func (d *daemon) startMetering() {
	if s := &d.IstioMetrics; s.On {
		series := meter.New(meter.Options{Cluster: s.Cluster, Limit: s.MaxSeries})
		d.metering = &metering{Meter: series, d: d, stopping: make(chan struct{})}
	}
}

func (m *metering) meter() *meter.Meter {
	if m == nil {
		return nil
	}
	return m.Meter
}

// after adds the series to the page of the others.
func (m *metering) after(page http.Handler) http.Handler {
	if m == nil {
		return page
	}
	whole := metrics.Followed(page, func(w io.Writer) error {
		m.mu.Lock()
		m.catchUpLocked(true)
		m.mu.Unlock()
		return m.WriteText(w)
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if m.d.successor.Load() != nil {
			w.Header().Set("Connection", "close") // The counts go on at the successor.
		}
		whole.ServeHTTP(w, r)
	})
}

func (m *metering) catchUpLocked(withOpen bool) {
	if m.inherited != nil {
		last := true
		if m.d.inherited != nil {
			select {
			case <-m.d.inherited:
			default:
				last = false
			}
		}
		var err error
		if m.read, err = m.Inherit(m.inherited, m.read); err != nil {
			m.d.Log.Warn("cannot take over all the counts of Istio's series", "error", err)
		}
		if last {
			_ = m.inherited.Close()
			m.inherited = nil
		}
	}
	if m.bequest == nil && m.d.successor.Load() == nil {
		m.d.planes.Harvest(withOpen)
	}
}

// start is for a daemon that is in charge. The work goes on through the drain, until stop.
func (m *metering) start() {
	if m == nil {
		return
	}
	m.running.Go(func() {
		for last := false; !last; m.step() {
			select {
			case <-time.After(meterEvery):
			case <-m.stopping:
				last = true
			}
		}
	})
}

func (m *metering) stop() {
	if m != nil {
		close(m.stopping)
		m.running.Wait()
	}
}

func (m *metering) step() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.catchUpLocked(false); m.bequest == nil {
		m.Sweep(m.d.planes.Proxy.Rules())
	} else if err := m.bequest.Update(); err != nil {
		m.d.Log.Warn("cannot pass the last counts of Istio's series on", "error", err)
	}
}

// offer adds the counts to what a successor is offered.
func (m *metering) offer(offer map[string]sockets.Socket) (revoke func()) {
	if m == nil {
		return func() {}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.catchUpLocked(false)
	file, err := descriptor.InMemory("shunt-istio-counts", func(file *os.File) (err error) {
		m.bequest, err = m.Bequeath(file)
		return err
	})
	if err != nil {
		m.d.Log.Warn("cannot pass the counts of Istio's series on, so they begin again at 0", "error", err)
		return func() {}
	}
	offer[countsKey] = file
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.bequest.Revoke()
		m.bequest = nil
		_ = file.Close()
	}
}

// take takes the counts out of what a predecessor has offered.
func (m *metering) take(offer map[string]*os.File) {
	file := offer[countsKey]
	if delete(offer, countsKey); m == nil {
		_ = file.Close()
	} else {
		m.inherited = file
	}
}
