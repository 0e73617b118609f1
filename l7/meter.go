package l7

import (
	"errors"
	"iter"
	"maps"
	"time"

	"shunt/config/plan"
	"shunt/internal/meter"
	"shunt/l7/internal/exchange"
	"shunt/l7/relay"
)

// Rules returns the plan in force as a meter asks for it.
func (p *Proxy) Rules() meter.Rules { return metered{p.current()} }

type metered struct{ *edition }

func (m metered) Cluster(id plan.ClusterID) *plan.Cluster {
	if c := m.rules.Clusters.Get(id); c != nil {
		return c.Spec()
	}
	return nil
}

func (m metered) Listeners() iter.Seq[*plan.Listener] { return maps.Values(m.listeners) }

// tap returns nil while Istio's metrics are off.
func (c *connection) tap() *meter.Tap { return c.proxy.meter.Tap(c.peer.Account, c.facts.Caller) }

func (c *connection) link(tap *meter.Tap, l exchange.Ledger) meter.Link {
	if cluster := c.proxy.Rules().Cluster(l.Key.Destination); cluster != nil {
		return tap.To(cluster, l.Upstream)
	}
	return tap.ToHost(l.Key.Service)
}

// countUpgrade counts the request of a tunnel that began in another daemon, and has ended.
func (c *connection) countUpgrade(l exchange.Ledger) {
	if tap, r := c.tap(), l.Upgrade; tap != nil {
		outcome := meter.Outcome{Code: uint16(r.Status), Flags: meter.FlagsOf(r.Reason)}
		tap.Request(c.link(tap, l), outcome, time.Since(l.Start), r.ReceivedBytes, r.SentBytes)
	}
}

// run is the relay's Run, during which Istio's metrics follow it.
func (r *relayed) run(stream *relay.Relay) (result relay.Result) {
	if tap := r.tap(); tap != nil {
		open := tap.Open(r.link(tap, r.ledger()), r.counted, stream.Moved)
		r.counted = true
		defer func() { open.Close(errors.Is(result.Err, relay.ErrHandedOn)) }()
	}
	return stream.Run(r.ctx)
}

// countRefusal counts a connection that ends with no relay.
func (r *relayed) countRefusal(why string) {
	if tap := r.tap(); tap != nil && !r.counted {
		tap.Connections(r.link(tap, r.ledger()), meter.FlagsOf(why), meter.Traffic{Opened: 1, Closed: 1})
	}
}
