package istio

import (
	"regexp"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// This file has the checks of "istioctl analyze" on ServiceEntries that shunt can run all the same.
// So they are warnings, also where Istio refuses the entry.

const maxPortName = 63

var portName = regexp.MustCompile(`^[a-zA-Z0-9]([-a-zA-Z0-9]*[a-zA-Z0-9])?$`)

// analyzeEntry looks at the nodes, since reading a field again would report its errors again.
func (r *reader) analyzeEntry(spec *doc.Object, services []*model.Service) {
	if len(services) == 0 {
		return
	}
	s := services[0]
	resolution := strings.ToUpper(spec.Node().Lookup("resolution").Scalar())
	for i, port := range children(spec.Node().Lookup("ports")) {
		if name := port.Lookup("name").Scalar(); name != "" && (len(name) > maxPortName || !portName.MatchString(name)) {
			spec.Get("ports").Warnf("Istio refuses %s as the name of ports[%d]; use up to 63 letters, digits and inner hyphens", doc.Quote(name), i)
		}
	}
	isRange := func(address *doc.Node) bool { return strings.Contains(address.Scalar(), "/") }
	if (resolution == "DNS" || resolution == "DNS_ROUND_ROBIN") && slices.ContainsFunc(children(spec.Node().Lookup("addresses")), isRange) {
		spec.Get("addresses").Warnf("Istio allows a range only with the resolution NONE or STATIC: with %s, "+
			"traffic to any address in it goes to what DNS answers; list single addresses, or set NONE", resolution)
	}
	if endpoints := spec.Get("endpoints"); resolution == "DNS_ROUND_ROBIN" && endpoints.Kind() == doc.List && len(endpoints.Node().Children) > 1 {
		endpoints.Warnf("Istio allows one endpoint at most with DNS_ROUND_ROBIN; set the resolution to DNS")
	}
	r.analyzeHosts(spec, services)
	analyzeSelector(spec.Get("workloadSelector"), s)
	analyzeExports(spec.Get("exportTo"), r.Namespace)
}

func children(list *doc.Node) []*doc.Node {
	if list == nil || list.Kind != doc.List {
		return nil
	}
	return list.Children
}

// analyzeHosts warns of hosts that share their addresses on a port where nothing names the host.
func (r *reader) analyzeHosts(spec *doc.Object, services []*model.Service) {
	named := slices.DeleteFunc(slices.Clone(services), func(s *model.Service) bool {
		_, isAddress := hostPrefix(s.Name)
		return isAddress
	})
	if len(named) < 2 {
		return
	}
	s := named[0]
	ownAddresses := len(s.Addresses) == 0 && r.opts.AssignAddresses && !s.NeverAssigned
	if i := slices.IndexFunc(s.Ports, func(p model.Port) bool { return p.Protocol == model.Opaque }); i >= 0 && !s.Passthrough && !ownAddresses {
		spec.Get("hosts").Warnf("port %d is neither HTTP nor TLS, so nothing tells these hosts apart and one of them takes all its traffic; "+
			"give each host an entry and an address of its own", s.Ports[i].Number)
	}
}

func analyzeSelector(selector doc.Value, s *model.Service) {
	switch {
	case !selector.Exists():
	case len(s.Selector) == 0:
		selector.Warnf("with no labels this selects no workload, where Istio selects all of the namespace; add labels")
	case s.Passthrough:
		selector.Warnf("a resolution of NONE, the default, sends traffic where it was dialled, so this has no effect; set it to STATIC")
	case strings.Contains(s.Selector.String(), "*"):
		selector.Warnf("a selector has no wildcards, so * matches only itself; write the labels in full")
	}
}

func analyzeExports(list doc.Value, own string) {
	seen := map[string]bool{}
	items := children(list.Node())
	for _, item := range items {
		namespace := item.Scalar()
		if namespace == "." {
			namespace = own
		}
		switch {
		case seen[namespace]:
			list.Warnf("%s is listed twice, which Istio refuses; keep one of them", doc.Quote(namespace))
		case namespace == "*" && len(items) > 1:
			list.Warnf(`"*" exports to every namespace, whatever else is listed, and Istio refuses the mixture; keep one or the other`)
		case namespace == "~" && len(items) > 1:
			list.Warnf(`"~" has no effect beside other entries, and Istio refuses the mixture; keep one or the other`)
		}
		seen[namespace] = true
	}
}

// warnOfProtocolConflicts finds the entries that give a host's port different protocols, in the sight of one namespace.
func warnOfProtocolConflicts(entries []*serviceEntry, diags *model.Diagnostics) {
	byHost := map[string][]*model.Service{}
	for _, entry := range entries {
		for _, s := range entry.services {
			for _, earlier := range byHost[s.Name] {
				if port, other, found := conflict(s, earlier); found && shareCallers(s.ExportTo, earlier.ExportTo) {
					diags.Warnf(s.Origin, "spec.ports", "port %d of %s has the protocol %s here and the conflicting protocol %s at %s, "+
						"and a caller gets only one of them; use one protocol, or one entry", port.Number, s.Name, port.Protocol, other, earlier.Origin)
					break
				}
			}
			byHost[s.Name] = append(byHost[s.Name], s)
		}
	}
}

func conflict(a, b *model.Service) (port model.Port, other model.Protocol, found bool) {
	for _, port := range a.Ports {
		for _, rival := range b.Ports {
			if port.Number == rival.Number && port.Transport == rival.Transport && port.Protocol != rival.Protocol {
				return port, rival.Protocol, true
			}
		}
	}
	return model.Port{}, 0, false
}

func shareCallers(a, b model.Visibility) bool {
	return !a.Private && !b.Private || slices.ContainsFunc(a.Namespaces, b.Includes) || slices.ContainsFunc(b.Namespaces, a.Includes)
}
