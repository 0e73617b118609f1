// Package exchange is the one pipeline that serves HTTP/1.1 and HTTP/2:
// authorize, match, fault, CORS, limit, mirror, try, retry.
package exchange

import (
	"context"
	"hash/maphash"
	"iter"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/meter"
	"shunt/l7/accesslog"
	"shunt/l7/internal/access"
	"shunt/l7/internal/message"
	"shunt/l7/internal/token"
	"shunt/l7/ratelimit"
	"shunt/l7/route"
	"shunt/l7/stats"
	"shunt/l7/tracing"
	"shunt/l7/upstream"
)

// Engine is what all exchanges share.
type Engine struct {
	// MaxReplay bounds the body that is kept for retries and mirrors.
	MaxReplay int
	// IdleTimeout ends an exchange whose request or answer is stuck.
	IdleTimeout time.Duration
	// Seed is for the marks by which loops are found.
	Seed    maphash.Seed
	Limiter *ratelimit.Limiter
	Buckets ratelimit.Buckets
	// Unenforced counts the requests that a local limit has let through with no token.
	Unenforced atomic.Uint64
	// Tracer is nil while tracing is off.
	Tracer  *tracing.Tracer
	Stats   stats.Registry
	Records accesslog.Hub
	Log     *slog.Logger
	Tokens  token.Verifier
	Tally   access.Tally
}

// Rules is what the exchanges of one plan share.
type Rules struct {
	Router   *route.Router
	Clusters *upstream.Set
	bindings sync.Map // bindingKey to *binding.
}

// Account is one workload's share of the proxy.
type Account struct {
	Budget  message.Budget
	mirrors atomic.Int32
}

// Conn is a client's connection. It implements message.Handler.
type Conn struct {
	Engine *Engine
	// Site changes with the plan. It is nil once no plan serves the connection.
	Site    SiteRef
	Network *upstream.Network
	Account *Account
	// Context ends when the connection is cut.
	Context context.Context
	// Socket is only for questions to the kernel.
	Socket  net.Conn
	Carrier Carrier

	// These point into the Carrier's own record, since an idle connection pays for each copy.
	Facts *plan.Connection
	// Peer is the other end of the socket. It differs from the Source of Facts after a PROXY header.
	Peer    *netip.AddrPort
	Binding *model.Binding
	// Listener is the address of the one that accepted it, if one did.
	Listener *netip.AddrPort

	Filter upstream.Filter
	// Identity is the one that the client has proved, if any.
	Identity access.Peer
	// Own is who the client is to the destinations that take a tunnel.
	Own upstream.Caller
	// Inbound is set if the connection is served at its destination. Guarded says that policies may come to deny its upgrade.
	Inbound *Inbound
	Guarded bool
	Secure  bool
	// Lane is that of its socket.
	Lane uint8
	// mirrored says that a copy of a request has been made.
	mirrored atomic.Bool
	// Tap is nil while Istio's series are off.
	Tap *meter.Tap
	// ownBuckets is nil until a request meets a limit for each connection.
	ownBuckets atomic.Pointer[ratelimit.Buckets]
}

// Outlived reports whether a mirror may use the Conn after its last exchange.
func (c *Conn) Outlived() bool { return c.mirrored.Load() }

// onward returns where PASSTHROUGH leads, if anywhere.
func (c *Conn) onward() netip.AddrPort {
	if c.Listener != nil {
		return netip.AddrPort{}
	}
	return c.Facts.Destination
}

// Refused implements message.Handler.
func (c *Conn) Refused(status int, detail string) {
	if c.Tap != nil {
		c.Tap.Request(meter.Link{}, meter.Outcome{Code: uint16(status), Flags: meter.BadRequest}, 0, 0, 0)
	}
	c.Engine.Stats.Leg(stats.Key{}).Finish(stats.Outcome{Status: status, Reason: string(badRequest)}, 0, 0, 0)
	if c.Engine.Records.Active() {
		r := &accesslog.Record{
			Time: time.Now(), Protocol: "HTTP", Status: status, Reason: string(badRequest), Detail: detail,
			Caller: c.Facts.Caller, Source: c.Facts.Source, Dialled: c.Facts.Destination, Identity: c.Identity.String(),
		}
		c.Inbound.Annotate(r)
		c.Engine.Records.Publish(r)
	}
}

type bindingKey struct {
	table *plan.RouteTable
	route *plan.Route
}

// binding is a route with its clusters and counters looked up.
type binding struct {
	legs map[plan.ClusterID]leg
}

type leg struct {
	cluster *upstream.Cluster
	stats   *stats.Leg
}

// Labels yields each route of a table with its name in metrics: its own, or else its rule's number.
func Labels(table *plan.RouteTable) iter.Seq2[*plan.Route, string] {
	return func(yield func(*plan.Route, string) bool) {
		number := 0
		for i, r := range table.Routes {
			if i == 0 || r.Rule != table.Routes[i-1].Rule {
				number++
			}
			label := r.Name
			if label == "" {
				label = "#" + strconv.Itoa(number)
			}
			if !yield(r, label) {
				return
			}
		}
		if table.Default != nil {
			yield(table.Default, "default")
		}
	}
}

func (r *Rules) bind(e *Engine, table *plan.RouteTable, chosen *plan.Route) *binding {
	if b, ok := r.bindings.Load(bindingKey{table, chosen}); ok {
		return b.(*binding)
	}
	key := stats.Key{Service: table.Name, StatPrefix: chosen.Match.StatPrefix}
	for candidate, label := range Labels(table) {
		if key.Route = label; candidate == chosen {
			break
		}
	}
	b := &binding{legs: map[plan.ClusterID]leg{}}
	add := func(id plan.ClusterID, share float64) {
		key.Destination = id
		b.legs[id] = leg{r.Clusters.Get(id), e.Stats.Leg(key)}
		b.legs[id].stats.SetShare(share)
	}
	add("", 0)
	for _, target := range chosen.Choices {
		add(target.Cluster, 0)
	}
	for id, share := range r.Router.Shares(chosen.Targets) {
		add(id, share)
	}
	r.bindings.Store(bindingKey{table, chosen}, b)
	return b
}
