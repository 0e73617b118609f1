package plan

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
)

// service is all the definitions of one name in one namespace, oldest first.
// The embedded one is the oldest, which settles what they cannot share.
type service struct {
	*model.Service
	parts     []*model.Service
	seniority *seniority

	ports                 []*servicePort
	aliases, localAliases []string
	assigned              netip.Addr
	clusters              []*clusterRecipe
	// covered says that a policy calls for steering it, whether or not a rule names it.
	covered bool
}

// servicePort is a port with the oldest definition that has it.
type servicePort struct {
	model.Port
	service *service
	part    *model.Service
	routes  []*model.PortRoutes
}

type registry struct {
	byName map[string][]*service // One for each namespace, oldest first.
	// aliasOf maps the name of a service that is only an alias to its target's.
	aliasOf map[string]string
}

// addAll takes all the definitions of some names and of their aliases, oldest first.
func (r *registry) addAll(definitions []*Entry, clusterDomain string) {
	var aliases []*Entry
	for _, e := range definitions {
		if definitionOf(e).AliasOf != "" {
			aliases = append(aliases, e)
		} else {
			r.add(e, clusterDomain)
		}
	}
	for _, e := range aliases {
		alias := definitionOf(e)
		targets := r.byName[alias.AliasOf]
		if len(targets) == 0 {
			r.add(e, clusterDomain)
			continue
		}
		r.aliasOf[alias.Name] = alias.AliasOf
		short, local, namespace := shortNames(alias.Name, clusterDomain)
		targets[0].aliases = slices.Concat(targets[0].aliases, []string{alias.Name}, short)
		if namespace == targets[0].Namespace {
			targets[0].localAliases = append(targets[0].localAliases, local)
		}
	}
}

func (r *registry) add(e *Entry, clusterDomain string) {
	definition := definitionOf(e)
	s := r.find(definition.Name, definition.Namespace)
	if s == nil {
		s = &service{Service: definition, seniority: &seniority{definition.Name, definition.AliasOf != "", definition.Created, e.Order}}
		short, local, namespace := shortNames(definition.Name, clusterDomain)
		if s.aliases = short; local != "" && namespace == s.Namespace {
			s.localAliases = []string{local}
		}
		r.byName[s.Name] = append(r.byName[s.Name], s)
	}
	s.parts = append(s.parts, definition)
	s.aliases = appendNew(s.aliases, definition.Aliases...)
	s.localAliases = appendNew(s.localAliases, definition.LocalAliases...)
	for _, port := range definition.Ports {
		if s.port(port.Transport, port.Number) == nil {
			s.ports = append(s.ports, &servicePort{Port: port, service: s, part: definition})
		}
	}
}

func (r *registry) find(name, namespace string) *service {
	for _, s := range r.byName[name] {
		if s.Namespace == namespace {
			return s
		}
	}
	return nil
}

// named returns the services that a rule means by a host.
func (r *registry) named(host string) []*service {
	return r.byName[cmp.Or(r.aliasOf[host], host)]
}

func (p *Planner) named(host string) []*service {
	p.read(about(aboutHost, host))
	return p.services.named(host)
}

// coveredBy returns the services whose names a host pattern covers, or any of them if there are enough.
// So a wildcard that covers thousands need not depend on them all.
func (p *Planner) coveredBy(pattern string, enough int) (covered []*service) {
	if !model.IsWildcard(pattern) {
		return p.named(pattern)
	}
	p.read(about(aboutHost, pattern))
	for name, services := range p.services.byName {
		if !model.HostCovers(pattern, name) {
			continue
		}
		if covered = append(covered, services...); len(covered) >= enough {
			for _, s := range covered {
				p.read(about(aboutHost, s.Name))
			}
			return covered
		}
	}
	p.read(about(aboutHostsUnder, pattern))
	return covered
}

// shortNames splits NAME.NAMESPACE.svc.DOMAIN into the forms that callers shorten it to.
func shortNames(host, clusterDomain string) (short []string, local, namespace string) {
	base, inCluster := strings.CutSuffix(host, ".svc."+clusterDomain)
	local, namespace, _ = strings.Cut(base, ".")
	if !inCluster || namespace == "" || strings.Contains(namespace, ".") || model.IsWildcard(host) {
		return nil, "", ""
	}
	return []string{base, host[:len(base)+len(".svc")]}, local, namespace
}

func (s *service) port(transport model.Transport, number uint16) *servicePort {
	for _, port := range s.ports {
		if port.Transport == transport && port.Number == number {
			return port
		}
	}
	return nil
}

// addresses returns what callers dial to reach the port, apart from an assigned address.
func (p *servicePort) addresses() []netip.Prefix {
	var prefixes []netip.Prefix
	for _, part := range p.service.parts {
		if _, ok := partPort(part, p.Port); !ok {
			continue
		}
		for _, prefix := range part.Addresses {
			prefixes = appendNew(prefixes, canonicalPrefix(prefix))
		}
		if part.Headless {
			for e := range part.AllEndpoints() {
				if e.Address.IsValid() {
					prefixes = appendNew(prefixes, singleIP(e.Address))
				}
			}
		}
	}
	return prefixes
}

// hasNoAddress reports whether the port is captured at every address.
func (p *servicePort) hasNoAddress() bool { return len(p.part.Addresses) == 0 && !p.part.Headless }

// partPort returns a definition's own version of a port.
func partPort(part *model.Service, port model.Port) (model.Port, bool) {
	for _, own := range part.Ports {
		if own.Transport == port.Transport && own.Number == port.Number {
			return own, true
		}
	}
	return model.Port{}, false
}

func singleIP(addr netip.Addr) netip.Prefix {
	addr = addr.Unmap().WithZone("")
	return netip.PrefixFrom(addr, addr.BitLen())
}

func canonicalPrefix(prefix netip.Prefix) netip.Prefix {
	const mappedBits = 96
	if prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix.Masked()
}

func appendNew[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}
