package health

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"log/slog"
	"net/netip"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/upstream"
)

const (
	uncheckedByRule  = "not checked, as its rule says"
	uncheckedOnNode  = "not checked: a service that tenants can write may aim a check at the node's own address only if its namespace has a hostNetwork pod on this node"
	uncheckedWarning = "an endpoint gets traffic without its health check"
)

func isUnchecked(f plan.Finding) bool { return f.Fitness == model.Healthy && f.Reason != "" }

// recipe is a check, with its destination's TLS and PROXY header filled in.
type recipe struct {
	model.HealthCheck
	// tls is nil for a plain check.
	tls upstream.TLSConfigs
	// digest is the same for checks that differ only in where they were written.
	digest [sha256.Size]byte
}

// probeKey is all that two clusters must share to share a probe.
type probeKey struct {
	check [sha256.Size]byte
	to    netip.AddrPort
	// host is the authority of a request, and serverName what TLS may announce and verify.
	host, serverName string
	// offNode keeps it from the node's own addresses, but for the pods that the namespace of tenant has there.
	offNode bool
	tenant  string
}

func newRecipe(c *plan.Cluster, check *model.HealthCheck, log *slog.Logger) *recipe {
	r := &recipe{HealthCheck: *check}
	if r.TLS == nil {
		r.TLS, r.ProxyProtocol = c.Policy.TLS, cmp.Or(r.ProxyProtocol, c.Policy.ProxyProtocol)
	}
	anywhere, sum := r.HealthCheck, sha256.New()
	anywhere.Origin, anywhere.TLS, anywhere.Identity = model.Origin{}, nil, nil
	// All of this is plain data, and a hash takes any bytes.
	encode := json.NewEncoder(sum).Encode
	if r.Identity != nil {
		_ = encode(r.Identity.String())
	}
	if r.TLS != nil && r.TLS.Mode == model.Originate {
		settings := *r.TLS
		if settings.Origin = (model.Origin{}); len(r.ALPN) > 0 {
			settings.ALPN = r.ALPN
		}
		anywhere.TLS, r.tls = &settings, upstream.NewTLSConfigs(&settings, log)
		_ = encode([][]byte{settings.Certificate.Data, settings.Key.Data, settings.CA.Data, settings.CRL.Data})
	}
	_ = encode(anywhere)
	sum.Sum(r.digest[:0])
	return r
}

// aim returns the probe of an endpoint, or why it has none.
func (r *recipe) aim(c *plan.Cluster, e *plan.Endpoint, offNode bool) (key probeKey, whyNot string) {
	traits := c.Traits(e)
	to := netip.AddrPortFrom(cmp.Or(traits.CheckAddress, e.Address.Addr()).Unmap(), cmp.Or(traits.CheckPort, r.Port, e.Address.Port()))
	tunnel := c.Tunnel
	if tunnel != nil && to.Port() != e.Address.Port() {
		tunnel = new(plan.Tunnel) // Only the endpoint's own policies speak of its other ports.
	}
	switch {
	case traits.Unchecked:
		return key, uncheckedByRule
	case to.Port() == model.OtherPorts:
		return key, "not checked: it has no fixed port; give the check one"
	case offNode && model.IsOnNode(to.Addr()):
		return key, "not checked: a service that tenants can write may not aim a check at a loopback or link-local address"
	case tunnel.Accepts(e.Peer, to.Port()) != nil:
		return key, "not checked: the port takes mutual TLS, and the daemon is no workload; give the check a port that takes plain connections"
	}
	if key = (probeKey{check: r.digest, to: to, offNode: offNode}); offNode {
		key.tenant = c.Namespace
	}
	name := cmp.Or(traits.CheckHost, r.Host, e.Hostname)
	if r.Kind != model.CheckTCP {
		key.host = cmp.Or(name, to.String())
	}
	if r.tls != nil && r.TLS.SNI == "" {
		// As in traffic, whose requests name the service.
		key.serverName = cmp.Or(traits.CheckHost, r.Host, c.Service)
	}
	return key, ""
}
