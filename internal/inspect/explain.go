package inspect

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	"shunt/config/model"
	"shunt/config/plan"
)

// View is a plan, with what only a running daemon knows.
type View struct {
	*plan.Plan
	Ejected map[plan.ClusterID][]netip.AddrPort
	// failures is nil if no daemon has been asked.
	failures map[endpointKey][]Failure
}

// elsewhere stands for an address that is not known. It is reserved for documentation.
var elsewhere = netip.AddrFrom4([4]byte{192, 0, 2, 1})

// explanation is an Answer in the making.
type explanation struct {
	Answer
	view View
	q    Question
	conn plan.Connection
}

// Explain follows traffic through the plan, by the matchers that live traffic meets.
func (v View) Explain(q Question) Answer {
	e := &explanation{view: v, q: q}
	e.Missed, e.Destinations = []Rule{}, []Destination{}
	e.Transport, e.Caller, e.Dialled = q.transport().String(), q.Caller, netip.AddrPortFrom(e.resolve(), q.Port)
	if i := slices.IndexFunc(q.Sources, func(a netip.Addr) bool { return a.IsValid() && a.Unmap().Is4() == e.Dialled.Addr().Is4() }); i >= 0 {
		e.Source = q.Sources[i].Unmap()
	}
	e.conn = plan.Connection{Caller: q.Caller, Source: netip.AddrPortFrom(e.Source, q.SourcePort), Destination: e.Dialled}
	if q.Gateway || !e.steer() {
		e.arrive()
	}
	e.reachDialled()
	return e.Answer
}

// resolve looks the host up as the daemon's DNS would, and never in the real one.
func (e *explanation) resolve() netip.Addr {
	if e.q.Address.IsValid() {
		return e.q.Address.Unmap()
	}
	if addr, err := netip.ParseAddr(e.q.Host); err == nil {
		return addr.Unmap().WithZone("")
	}
	if e.q.Gateway {
		return netip.IPv4Unspecified()
	}
	if name, ok := plan.Meaning(e.view.Names, e.q.Host, e.q.Caller); ok {
		return name.Addresses[max(0, slices.IndexFunc(name.Addresses, netip.Addr.Is4))]
	}
	if e.q.Host == "localhost" {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	e.Notes = append(e.Notes, fmt.Sprintf("the rules give this caller no address for %s, so %s stands in for what DNS says; --address sets it", e.q.Host, elsewhere))
	return elsewhere
}

// steer does the kernel's part. It reports whether the destination is captured.
func (e *explanation) steer() bool {
	f := e.view.Frontend(e.q.transport(), e.Dialled)
	if f == nil {
		return false
	}
	e.Service, e.Origin, e.Plane, e.Why = f.Service, f.Origin, Kernel, f.Reason
	if f.Again {
		e.Notes = append(e.Notes, "the real address is known once a workload has looked the name up; --address shows the rules that hold there")
	}
	rule := plan.FirstMatch(f.Rules, &e.conn)
	if rule != nil && rule.Verdict == plan.Proxy {
		e.Plane = Proxy
		e.serve(f.Server)
		return true
	}
	if f.Server != nil {
		e.Why = "no rule that needs the proxy concerns this connection"
	}
	if !e.connect(f.Rules) {
		e.Outcome, e.Reason = Untouched, "no rule matches"
	}
	return true
}

// arrive follows a connection that the kernel leaves alone, and that may reach one of the daemon's own ports.
func (e *explanation) arrive() {
	addr := e.Dialled.Addr()
	local := e.q.Gateway || addr.IsLoopback() || addr.IsUnspecified()
	reaches := func(transport model.Transport, bound netip.AddrPort, first bool) bool {
		at := bound.Addr()
		wild := local && at.IsUnspecified() && (at.Is6() || addr.Is4()) || e.q.Gateway && addr.IsUnspecified()
		return e.q.transport() == transport && bound.Port() == e.q.Port && (at == addr || wild && first)
	}
	var found *plan.Listener
	for _, l := range e.view.Listeners {
		if reaches(model.TCP, l.Address, found == nil) && (!l.OnlyIPv6 || addr.Is6() || addr.IsUnspecified()) {
			found = l
		}
	}
	var packets *plan.UDPListener
	for _, l := range e.view.UDPListeners {
		if reaches(model.UDP, l.Address, packets == nil) {
			packets = l
		}
	}
	switch {
	case packets != nil:
		e.Service, e.Origin, e.Plane, e.Why = packets.Name, packets.Origin, Listener, "the daemon has udp "+packets.Address.String()+" open for "+packets.Name
		e.connect(packets.Rules)
	case found != nil:
		e.Service, e.Origin, e.Plane, e.Why = found.Name, found.Origin, Listener, "the daemon has "+found.Address.String()+" open for "+found.Name
		e.Caller, e.conn.Caller = found.Caller, found.Caller
		e.serve(found.Server)
	case e.q.Gateway:
		e.Plane, e.Why, e.Outcome = Nobody, fmt.Sprintf("no Gateway or listener has %s port %d", e.Transport, e.q.Port), Refused
	case local:
		e.Plane, e.Why, e.Outcome = Nobody, "loopback is not steered", Untouched
	default:
		e.Plane, e.Why, e.Outcome = Nobody, fmt.Sprintf("no service has %s %s", e.Transport, e.Dialled), Untouched
		e.noteOtherPorts()
	}
}

func (e *explanation) noteOtherPorts() {
	for _, f := range e.view.Frontends {
		if f.Key.Prefix.IsSingleIP() && f.Key.Prefix.Addr() == e.Dialled.Addr() {
			e.Notes = append(e.Notes, fmt.Sprintf("%s is steered at %s", f.Service, f.Key))
		}
	}
	if slices.ContainsFunc(e.view.Listeners, func(l *plan.Listener) bool { return l.Address.Port() == e.q.Port }) {
		e.Notes = append(e.Notes, "if that is this node's own address, add --gateway")
	}
}

// serve does the proxy's part, in the order that plan.Server describes.
func (e *explanation) serve(server *plan.Server) {
	encrypted := e.q.speaksTLS() || e.q.Scheme == "" && server.ReadsHello() && server.HTTP == nil
	secure := false
	e.connectionRate(server)
	if server.ProxyHeader {
		e.Notes = append(e.Notes, "the port closes a connection that does not begin with a PROXY header; --source stands for the client that it names")
	}
	if len(server.Branches) > 0 {
		if server = e.branch(server); server == nil {
			return
		}
		encrypted = e.q.speaksTLS() || e.q.Scheme == "" && len(server.Terminations) > 0
	}
	if encrypted && server.ReadsHello() {
		if e.conn.SNI = e.q.SNI; e.q.Scheme == "" {
			e.Notes = append(e.Notes, "the port expects TLS; write tls://HOST:PORT or give --sni to send a server name")
		}
		if t := server.Terminates(&e.conn); t != nil {
			server, encrypted, secure, e.Termination = t.Server, false, true, t.TLS.Origin
		}
	}
	switch {
	case server.HTTP != nil && !encrypted && (e.q.speaksHTTP() || e.q.Scheme == "" || secure && !server.Sniff):
		e.request(server.HTTP, secure)
	case server.HTTP != nil && !server.Sniff:
		e.Outcome, e.Status, e.Reason = Answered, http.StatusBadRequest, "the port takes only plain HTTP"
	case !e.connect(server.Streams):
		e.Outcome, e.Reason = Refused, "no rule matches"
	}
}

// branch returns the server of the chain that takes the connection, or nil.
func (e *explanation) branch(server *plan.Server) *plan.Server {
	if e.conn.TLS = e.q.speaksTLS(); e.conn.TLS {
		e.conn.SNI = e.q.SNI
	}
	if e.q.Scheme == "https" {
		e.conn.ALPN = []string{"h2", "http/1.1"}
	}
	if slices.ContainsFunc(server.Branches, func(b *plan.Branch) bool { return b.Match != nil && len(b.Match.ALPN) > 0 }) {
		e.Notes = append(e.Notes, "a filter chain tests ALPN: https stands for a client that offers h2 and http/1.1, and tls for one that offers nothing")
	}
	b := server.Branch(&e.conn)
	if b == nil {
		e.Outcome, e.Reason = Refused, "no filter chain matches"
		return nil
	}
	e.Notes = append(e.Notes, fmt.Sprintf("the filter chain %s, at %s, takes the connection", b.Name, b.Origin))
	e.connectionRate(b.Server)
	return b.Server
}

// connect walks the rules for a whole connection, and reports whether one matches.
func (e *explanation) connect(rules []*plan.L4Rule) bool {
	for _, rule := range rules {
		if miss := rule.Miss(&e.conn); miss != "" {
			e.Missed = append(e.Missed, Rule{Name: rule.Name, Origin: rule.Origin, Why: describeMiss(miss, rule, &e.conn)})
			continue
		}
		e.Rule = &Rule{Name: rule.Name, Origin: rule.Origin, Why: describeConnections(rule)}
		if !e.connectionAdmitted(rule) {
			return true
		}
		switch rule.Verdict {
		case plan.Passthrough:
			e.Outcome, e.Reason = Untouched, "the rule passes it through"
		case plan.Refuse:
			e.Outcome, e.Reason = Refused, "the rule has no destination that takes traffic"
		case plan.Balance, plan.Proxy:
			e.Outcome = Forwarded
			for i, share := range e.view.shares(rule.Targets) {
				d := e.destination(rule.Targets[i], share.Percent)
				d.Access = e.reachEndpoints(rule.Targets[i].Cluster, e.asSent())
				e.Destinations = append(e.Destinations, d)
			}
		}
		return true
	}
	return false
}

func (e *explanation) destination(target plan.Target, percent float64) Destination {
	d := Destination{Name: nameOf(target), Percent: percent, Endpoints: []Endpoint{}}
	c := e.view.Clusters[target.Cluster]
	if c == nil {
		d.Problem = "it is not defined"
		return d
	}
	algorithm, serves := c.Algorithm, func(netip.Addr) bool { return true }
	if e.Plane == Kernel {
		algorithm, serves = c.KernelAlgorithm, func(a netip.Addr) bool { return a.Unmap().Is4() == e.Dialled.Addr().Is4() }
	}
	d.Balancer, d.TLS, d.Problem = algorithm.String(), c.Policy.TLS != nil, c.Refusal
	if algorithm == model.OriginalDestination {
		if c.TargetPort != 0 {
			e.Notes = append(e.Notes, fmt.Sprintf("%s goes to the dialled address, on port %d", d.Name, c.TargetPort))
		}
		return d
	}
	d.Endpoints = append(d.Endpoints, e.view.endpointsOf(c, e.Plane, serves)...)
	if !slices.ContainsFunc(d.Endpoints, func(end Endpoint) bool { return end.State != OtherFamily }) {
		d.Problem = cmp.Or(d.Problem, "it has no endpoint to take this")
	} else if len(c.Endpoints) > 0 && !takesTraffic(c, serves) {
		d.Problem = cmp.Or(d.Problem, "too few of its endpoints are healthy")
	}
	return d
}
