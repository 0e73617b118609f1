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
	parts []*model.Service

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
	all    []*service            // Oldest first.
	byName map[string][]*service // One for each namespace, oldest first.
	// aliasOf maps the name of a service that is only an alias to its target's.
	aliasOf map[string]string
	// aliases holds the definitions that are only aliases, by their target's name, whether or not that exists.
	aliases map[string][]*model.Service
	// asked holds the names that rules have looked up, whether or not they exist.
	asked map[string]bool
	// selectingPods holds, by namespace, the services that select pods and do not list them.
	selectingPods map[string]map[*service]bool
}

func newRegistry(definitions []*model.Service, clusterDomain string) registry {
	r := registry{
		byName: map[string][]*service{}, aliasOf: map[string]string{},
		aliases: map[string][]*model.Service{}, asked: map[string]bool{},
		selectingPods: map[string]map[*service]bool{},
	}
	definitions = slices.Clone(definitions)
	slices.SortStableFunc(definitions, func(a, b *model.Service) int { return a.Created.Compare(b.Created) })
	var aliases []*model.Service
	for _, definition := range definitions {
		if definition.AliasOf != "" {
			aliases = append(aliases, definition)
		} else {
			r.add(definition, clusterDomain)
		}
	}
	for _, alias := range aliases {
		r.aliases[alias.AliasOf] = append(r.aliases[alias.AliasOf], alias)
		targets := r.byName[alias.AliasOf]
		if len(targets) == 0 {
			r.add(alias, clusterDomain)
			continue
		}
		r.aliasOf[alias.Name] = alias.AliasOf
		short, local, namespace := shortNames(alias.Name, clusterDomain)
		targets[0].aliases = slices.Concat(targets[0].aliases, []string{alias.Name}, short)
		if namespace == targets[0].Namespace {
			targets[0].localAliases = append(targets[0].localAliases, local)
		}
	}
	return r
}

func (r *registry) add(definition *model.Service, clusterDomain string) {
	s := r.find(definition.Name, definition.Namespace)
	if s == nil {
		s = &service{Service: definition}
		short, local, namespace := shortNames(definition.Name, clusterDomain)
		if s.aliases = short; local != "" && namespace == s.Namespace {
			s.localAliases = []string{local}
		}
		r.all = append(r.all, s)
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
	r.trackPods(s)
}

// trackPods records whether a change of pods can change the service's endpoints.
func (r *registry) trackPods(s *service) {
	if !slices.ContainsFunc(s.parts, func(part *model.Service) bool { return len(part.Selector) > 0 && !part.ListsPods }) {
		delete(r.selectingPods[s.Namespace], s)
		return
	}
	if r.selectingPods[s.Namespace] == nil {
		r.selectingPods[s.Namespace] = map[*service]bool{}
	}
	r.selectingPods[s.Namespace][s] = true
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
	r.asked[host] = true
	return r.byName[cmp.Or(r.aliasOf[host], host)]
}

// defines reports whether a name has a definition that is more than an alias.
func (r *registry) defines(name string) bool {
	return slices.ContainsFunc(r.byName[name], func(s *service) bool {
		return slices.ContainsFunc(s.parts, func(part *model.Service) bool { return part.AliasOf == "" })
	})
}

// coveredBy returns the services whose names a host pattern covers.
func (r *registry) coveredBy(pattern string) []*service {
	if !model.IsWildcard(pattern) {
		return r.named(pattern)
	}
	var covered []*service
	for _, s := range r.all {
		if model.HostCovers(pattern, s.Name) {
			covered = append(covered, s)
		}
	}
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
			for _, e := range part.Endpoints {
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
