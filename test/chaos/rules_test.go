package chaos

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"shunt/config/model"
)

const (
	// soon is a timeout that a scenario waits for, and never one that it must not meet.
	soon  = 200 * time.Millisecond
	never = time.Hour

	replayLimit = 256 << 10
	// crossingLimit is what the proxy keeps of a body that no rule retries.
	crossingLimit = 64 << 10
	tightBudget   = 96 << 10
)

// serviceAddress is what clients are said to have dialled. No packet goes there.
var serviceAddress = netip.MustParseAddrPort("10.96.0.1:80")

func (s scenario) window() int {
	if s.narrow {
		return narrowWindow
	}
	return wideWindow
}

func (s scenario) limits() model.ProxyLimits {
	l := model.DefaultProxyLimits()
	l.MaxReplayBytes, l.HeaderTimeout, l.IdleTimeout = replayLimit, never, never
	if s.impatient() {
		l.HeaderTimeout, l.IdleTimeout = soon, soon
	}
	if s.tight {
		l.MaxBufferedBytes = tightBudget
	}
	return l
}

// bystanderRetries are none, unless a backend's connection is to die. A request that is put on
// that one cannot know, and then has its retries, on connections that live.
func (s scenario) bystanderRetries() retries {
	if s.fault.side == atBackend && s.fault.action.kills() {
		return writtenRetries
	}
	return noRetries
}

func resource(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: networking.istio.io/v1\nkind: %s\nmetadata: {name: %s}\nspec: {%s}\n", kind, name, spec)
}

func service(name string, address netip.Addr, b *backend) string {
	at := b.listener.Addr().(*net.TCPAddr)
	where := at.IP.String()
	if b.world.tunnel {
		where = podAddress.String() + ", serviceAccount: " + pod.ServiceAccount
	}
	return resource("ServiceEntry", name, fmt.Sprintf(
		"hosts: [%s.test], addresses: [%s], resolution: STATIC, ports: [{number: 80, name: web, protocol: %s}], endpoints: [{address: %s, ports: {web: %d}}]",
		name, address, map[protocol]string{http10: "HTTP", http11: "HTTP", h2: "HTTP2", relay: "TCP"}[b.protocol], where, at.Port))
}

func to(name string) string {
	return fmt.Sprintf("route: [{destination: {host: %s.test, port: {number: 80}}}]", name)
}

// gatewayServer is empty if the clients dial the service. That would leave a plain relay to the kernel.
func (w *world) gatewayServer() string {
	const port = "port: {number: 8443, name: web, protocol: %s}"
	terminate := fmt.Sprintf(", tls: {mode: SIMPLE, serverCertificate: %q, privateKey: %[1]q}", w.identity.file)
	switch {
	case w.clientTLS && w.client == relay:
		return fmt.Sprintf(port, "TLS") + terminate
	case w.clientTLS:
		return fmt.Sprintf(port, "HTTPS") + terminate
	case w.client == relay && !w.backendTLS:
		return fmt.Sprintf(port, "TCP")
	}
	return ""
}

// rules give the victim a route of its own, to the destination that the bystanders use too.
func (w *world) rules() string {
	timeout, connectTimeout := never, never
	if w.impatient() {
		connectTimeout = soon
	} else if w.fault.action == stall {
		timeout = soon
	}
	routes := fmt.Sprintf("http: [{match: [{uri: {prefix: /victim}}], %s, timeout: %gs, %s}, ", to("app"), timeout.Seconds(), w.retries)
	text := service("app", serviceAddress.Addr(), w.app)
	if w.gauge != nil {
		text += service("gauge", serviceAddress.Addr().Next(), w.gauge)
		routes += fmt.Sprintf("{match: [{uri: {prefix: /gauge}}], %s, %s}, ", to("gauge"), writtenRetries)
	}
	routes += fmt.Sprintf("{%s, %s}]", to("app"), w.bystanderRetries())
	if w.client == relay {
		routes = "tcp: [{" + to("app") + "}]"
	}
	if server := w.gatewayServer(); server != "" {
		routes += ", gateways: [app]"
		text += resource("Gateway", "app", "servers: [{hosts: [app.test], "+server+"}]")
	}
	policy := fmt.Sprintf("connectionPool: {tcp: {connectTimeout: %gs}}", connectTimeout.Seconds())
	if w.backendTLS {
		policy += ", tls: {mode: SIMPLE, insecureSkipVerify: true}"
	}
	if w.tunnel {
		text += strict
	}
	return text + resource("VirtualService", "app", "hosts: [app.test], "+routes) + resource("DestinationRule", "app", "host: app.test, trafficPolicy: {"+policy+"}")
}
