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
func (p *Proxy) Rules() meter.Rules { return inForce{p.current()} }

type inForce struct{ *edition }

func (m inForce) Cluster(id plan.ClusterID) *plan.Cluster {
	if c := m.rules.Clusters.Get(id); c != nil {
		return c.Spec()
	}
	return nil
}

func (m inForce) Clusters(namespace string) iter.Seq[*plan.Cluster] {
	return func(yield func(*plan.Cluster) bool) {
		for id, c := range m.plan.Clusters.All() {
			if c.Namespace == namespace && !yield(m.Cluster(id)) {
				return
			}
		}
	}
}

func (m inForce) Listeners() iter.Seq[*plan.Listener] { return maps.Values(m.listeners) }

// tap returns nil while Istio's metrics are off.
func (c *connection) tap() *meter.Tap {
	switch m := c.proxy.meter; {
	case m == nil:
		return nil
	case c.inbound == nil:
		return m.Tap(c.peer.Account, c.facts.Caller)
	default:
		return m.Tap(c.peer.Account, c.peer.Caller).From(c.facts.Caller, c.peer.Destination, c.inbound.Identity, c.identity.String(), c.proxy.Rules())
	}
}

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
		open := tap.Open(r.link(tap, r.ledger()).Proved(r.own, r.server), r.counted, stream.Moved)
		r.counted = true
		defer func() { open.Close(errors.Is(result.Err, relay.ErrHandedOn)) }()
	}
	return stream.Run(&r.ctx)
}

// countRefusal counts a connection that ends with no relay.
func (r *relayed) countRefusal(why string) {
	if r.counted {
		return
	}
	if tap := r.tap(); tap != nil {
		tap.Connections(r.link(tap, r.ledger()).Proved(r.own, r.server), meter.FlagsOf(why), meter.Traffic{Opened: 1, Closed: 1})
	}
}
