package chaos

import (
	"context"
	"net"
	"net/netip"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7"
	"shunt/l7/accesslog"
)

// podAddress is where backends are said to be in a scenario with a tunnel. No packet goes there.
var podAddress = netip.MustParseAddr("10.1.0.2")

var (
	caller = model.Caller{Namespace: "shop", ServiceAccount: "cart"}
	pod    = model.Caller{Namespace: "default", ServiceAccount: "app"}
)

const strict = "---\n{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: strict}, spec: {mtls: {mode: STRICT}}}\n"

// farEnd is the proxy on the backends' node. It meets no fault of its own, and must pass each on as it was.
type farEnd struct {
	*l7.Proxy
	door net.Listener
}

func (w *world) startFarEnd(p *plan.Plan) {
	limits := model.DefaultProxyLimits()
	limits.HeaderTimeout, limits.IdleTimeout = never, never
	far := &farEnd{door: w.listen(false)}
	far.Proxy = l7.New(l7.Options{Limits: limits, Identities: w.identity.store, Log: w.log()})
	far.Apply(p)
	far.Records().Listen(func(r *accesslog.Record) { w.note("the far end's", r) })
	network, host := far.NewNetwork(nil), far.door.Addr().(*net.TCPAddr).AddrPort().Addr()
	network.Receive(func(ctx context.Context, to, _ netip.AddrPort) (net.Conn, func(), error) {
		conn, err := w.dialBackend(ctx, netip.AddrPortFrom(host, to.Port()))
		return conn, nil, err
	}, l7.Workload{Caller: pod, Protection: p.Security.For(pod, nil)})
	w.far = far
	w.readers.Go(func() {
		for conn, err := far.door.Accept(); err == nil; conn, err = far.door.Accept() {
			source := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
			far.Serve(conn, l7.Peer{Inbound: true, Network: network, Source: source, Destination: netip.AddrPortFrom(podAddress, l7.TunnelPort)})
		}
	})
}
