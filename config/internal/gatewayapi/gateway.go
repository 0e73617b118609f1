package gatewayapi

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

type class struct {
	*resource
	controller string
	parameters *flaw
}

type gateway struct {
	*resource
	class     string
	listeners []*listener
	labels    model.Labels
	// addresses are those that are asked for, where one that is not valid asks for any. held are those of its status.
	addresses, held []netip.Addr
	// unsupported is why it cannot be accepted, whatever else is loaded.
	unsupported *flaw
	isDefault   bool
	// clientCertificate is what it presents to backends.
	clientCertificate *reference
	// clientChecks holds them by port, with the default at 0. A nil entry is none.
	clientChecks map[uint16]*clientCheck
}

type listener struct {
	place
	name, protocol string
	// host is "*" for every one.
	host         string
	port         uint16
	terminates   bool
	certificates []reference
	// kinds, if any, and namespaces limit its routes.
	kinds      []RouteKind
	namespaces namespaceRule
}

// clientCheck is how the certificates of clients are verified.
type clientCheck struct {
	roots []reference
	// insecure admits every client all the same.
	insecure bool
}

var (
	controllerName = newFormat(domain+`/[A-Za-z0-9/\-._~%!$&'()*+,;=:]+`, 253, "a domain and a path, such as "+Controller+",")
	protocolName   = newFormat(`[a-zA-Z0-9]([-a-zA-Z0-9]*[a-zA-Z0-9])?|`+domain+`/[A-Za-z0-9]+`, 255, "HTTP, HTTPS, TLS or TCP")
)

func (r reader) class(own *resource, spec *doc.Object) *class {
	text(spec.Get("description"), 64)
	parameters := spec.Get("parametersRef").Object()
	namespaceName.read(parameters.Get("namespace"))
	return &class{own, controllerName.read(spec.Require("controllerName")), r.parameters(parameters)}
}

func (r reader) parameters(o *doc.Object) *flaw {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	return r.localReference(o).flaw("InvalidParameters", "shunt takes no parameters; remove the reference")
}

func (r reader) gateway(own *resource, spec *doc.Object) *gateway {
	g := &gateway{resource: own, class: spec.Require("gatewayClassName").Name(), isDefault: spec.Get("defaultScope").Enum("All", "None") == "All"}
	infrastructure := spec.Get("infrastructure").Object()
	defer infrastructure.Done()
	infrastructure.Unsupported("annotations")
	g.labels, g.unsupported = infrastructure.Get("labels").Labels(), r.parameters(infrastructure.Get("parametersRef").Object())

	sets := spec.Get("allowedListeners").Object()
	defer sets.Done()
	if readNamespaceRule(sets.Get("namespaces").Object(), "None", "Same", "All", "Selector").from != "None" {
		sets.Warnf("ListenerSets are not supported, so none is added to this Gateway")
	}
	names, shapes := unique{}, unique{}
	for o := range objects(spec.Require("listeners"), 1, 64) {
		l := r.listener(o)
		names.check(o.Get("name"), "name", l.name)
		shapes.check(o.Value, "protocol, hostname and port", fmt.Sprintf("%s %s:%d", l.protocol, l.host, l.port))
		g.listeners = append(g.listeners, l)
	}
	r.readAddresses(g, spec.Get("addresses"))
	r.readGatewayTLS(g, spec.Get("tls").Object())
	return g
}

func (r reader) listener(o *doc.Object) *listener {
	l := &listener{
		place: placeOf(o.Value), name: sectionName.read(o.Require("name")), protocol: protocolName.read(o.Require("protocol")),
		host: cmp.Or(hostname(o.Get("hostname")), "*"), port: o.Require("port").Port(),
	}
	settings, allowed := o.Get("tls").Object(), o.Get("allowedRoutes").Object()
	defer settings.Done()
	defer allowed.Done()
	options := settings.Get("options")
	if len(options.StringMap()) > 0 {
		options.Warnf("shunt has no TLS options, so these have no effect")
	}
	for ref := range objects(settings.Get("certificateRefs"), 0, 64) {
		l.certificates = append(l.certificates, r.reference(ref, "", secretKind))
	}
	passes := settings.Get("mode").Enum("Terminate", "Passthrough") == "Passthrough"
	l.terminates = !passes && (l.protocol == "HTTPS" || l.protocol == "TLS")
	switch isStream := l.protocol == "TCP" || l.protocol == "UDP"; {
	case isStream && l.host != "*":
		o.Get("hostname").Errorf("nothing names a host in %s; remove the hostname", l.protocol)
	case (isStream || l.protocol == "HTTP") && settings.Exists():
		settings.Errorf("a listener for %s has no TLS; remove this, or use HTTPS or TLS", l.protocol)
	case l.protocol == "HTTPS" && passes:
		settings.Get("mode").Errorf("HTTPS terminates TLS; to pass it through, set the protocol to TLS")
	case l.protocol == "TLS" && !settings.Exists():
		o.Require("tls")
	case settings.Exists() && !passes && len(l.certificates) == 0 && !options.Exists():
		settings.Errorf("terminating TLS needs a certificate; add certificateRefs")
	}
	l.namespaces = readNamespaceRule(allowed.Get("namespaces").Object(), "Same", "All", "Selector")
	for entry := range objects(allowed.Get("kinds"), 0, 8) {
		kind := RouteKind{Group, kindName.read(entry.Require("kind"))}
		if group := entry.Get("group"); group.Exists() {
			kind.Group = groupName.read(group)
		}
		l.kinds = append(l.kinds, kind)
	}
	return l
}

func (r reader) readAddresses(g *gateway, list doc.Value) {
	seen := unique{}
	for o := range objects(list, 0, 16) {
		value := o.Get("value")
		seen.check(value, "value", text(value, 253))
		switch kind := cmp.Or(o.Get("type").Name(), ipAddress); {
		case kind != ipAddress:
			g.unsupported = cmp.Or(g.unsupported, placeOf(o.Value).flaw("UnsupportedAddress", "shunt listens only on addresses of the type IPAddress"))
		case value.Node().Scalar() == "":
			g.addresses = append(g.addresses, netip.Addr{})
		default:
			g.addresses = append(g.addresses, value.Addr())
		}
	}
	if held := r.Root.Lookup("status").Lookup("addresses"); held != nil {
		for _, entry := range held.Children {
			if addr, err := netip.ParseAddr(entry.Lookup("value").Scalar()); err == nil {
				g.held = append(g.held, addr)
			}
		}
	}
}

func (r reader) readGatewayTLS(g *gateway, o *doc.Object) {
	defer o.Done()
	toBackends, frontend := o.Get("backend").Object(), o.Get("frontend").Object()
	defer toBackends.Done()
	defer frontend.Done()
	if ref := toBackends.Get("clientCertificateRef").Object(); ref.Exists() {
		g.clientCertificate = new(r.reference(ref, "", secretKind))
		ref.Done()
	}
	g.clientChecks = map[uint16]*clientCheck{0: r.clientCheck(frontend.Require("default").Object())}
	seen := unique{}
	for entry := range objects(frontend.Get("perPort"), 0, 64) {
		port := entry.Require("port")
		seen.check(port, "port", port.Node().Scalar())
		g.clientChecks[port.Port()] = r.clientCheck(entry.Require("tls").Object())
	}
}

func (r reader) clientCheck(settings *doc.Object) *clientCheck {
	defer settings.Done()
	o := settings.Get("validation").Object()
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	c := &clientCheck{insecure: o.Get("mode").Enum("AllowValidOnly", "AllowInsecureFallback") == "AllowInsecureFallback"}
	for entry := range objects(o.Require("caCertificateRefs"), 1, 16) {
		ref := r.localReference(entry)
		r.readNamespace(&ref, entry)
		c.roots = append(c.roots, ref)
	}
	return c
}

// namespaceRule admits some namespaces.
type namespaceRule struct {
	from string
	// These hold if from is Selector, which without one admits none.
	hasSelector  bool
	labels       model.Labels
	requirements []requirement
}

// requirement holds if a label is there with one of the values, or with any if there are none; or, negated, if it is not.
type requirement struct {
	key     string
	values  []string
	negated bool
}

// readNamespaceRule takes the first of the choices for the default.
func readNamespaceRule(o *doc.Object, choices ...string) namespaceRule {
	defer o.Done()
	selector := o.Get("selector").Object()
	defer selector.Done()
	rule := namespaceRule{from: cmp.Or(o.Get("from").Enum(choices...), choices[0]), hasSelector: selector.Exists(), labels: selector.Get("matchLabels").Labels()}
	for entry := range readkit.Objects(selector.Get("matchExpressions").List()) {
		operator, values := entry.Require("operator").Enum("In", "NotIn", "Exists", "DoesNotExist"), entry.Get("values")
		next := requirement{entry.Require("key").Name(), values.Strings(), operator == "NotIn" || operator == "DoesNotExist"}
		if operator != "" && (len(next.values) > 0) != (operator == "In" || operator == "NotIn") {
			values.Errorf("In and NotIn need values, and Exists and DoesNotExist take none; correct the operator or the values")
		}
		rule.requirements = append(rule.requirements, next)
	}
	switch {
	case rule.from == "Selector" && !rule.hasSelector:
		o.Warnf("with no selector this admits no namespace; add one")
	case rule.from != "Selector" && rule.hasSelector:
		selector.Warnf("the selector has no effect with from: %s; set that to Selector", rule.from)
	}
	return rule
}

func (n *namespaceRule) selects(labels model.Labels) bool {
	return n.hasSelector && n.labels.Selects(labels) && !slices.ContainsFunc(n.requirements, func(r requirement) bool {
		value, present := labels[r.key]
		return (present && (len(r.values) == 0 || slices.Contains(r.values, value))) == r.negated
	})
}
