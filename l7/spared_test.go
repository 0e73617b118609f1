package l7_test

import (
	"net/netip"
	"testing"

	"shunt/config/model"
	"shunt/config/plan"
)

func TestSparedAddresses(t *testing.T) {
	const outside = `{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: outside},
		spec: {hosts: [app.test], http: [{directResponse: {status: 200, body: {string: ruled}}}]}}`
	key := plan.FrontendKey{Transport: model.TCP, Prefix: netip.PrefixFrom(serviceAddress.Addr(), 32), Port: serviceAddress.Port()}
	spared := &plan.Frontend{Key: key, Spared: true}
	w := start(t, outside)
	// ask returns whether the proxy winds the connection down.
	ask := func(s *socket) (last bool) {
		t.Helper()
		a := s.send(head("GET", "/")).answer()
		a.is(t, 200, "ruled")
		return a.header.Get("Connection") == "close"
	}

	kept := w.dial()
	ask(kept)
	sparing := w.load(outside)
	sparing.Frontends = append(sparing.Frontends, spared)
	w.Apply(sparing)
	if !ask(kept) {
		t.Error("a connection to an address that is now spared stays with the proxy")
	}
	ask(w.dial()) // The kernel had redirected it already.

	// An address that the plan itself spares is served once it is released.
	w = start(t, "")
	w.Apply(sparing)
	w.Apply(w.load(outside))
	kept = w.dial()
	if ask(kept) {
		t.Error("a connection to a released address is wound down")
	}
}
