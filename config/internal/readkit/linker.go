package readkit

import (
	"path"
	"slices"
	"strconv"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// namePrefix starts the name of every cluster's service. No host name has a slash.
const namePrefix = "envoy/"

// Linker makes services of Envoy's clusters, and finds those of other dialects for Envoy's names.
type Linker struct {
	Config *model.Config
	Diags  *model.Diagnostics

	domain   string
	services Services                  // Those that were there before.
	own      map[string]*model.Service // Those made of clusters.
	taken    map[string]bool
}

// NewLinker keeps clear of the names that an earlier one has given out.
func NewLinker(cfg *model.Config, diags *model.Diagnostics, clusterDomain string) *Linker {
	l := &Linker{Config: cfg, Diags: diags, domain: clusterDomain, services: IndexServices(cfg), own: map[string]*model.Service{}, taken: map[string]bool{}}
	cfg.Sought = append(cfg.Sought, namePrefix, dialect.WildcardPolicies)
	for _, service := range cfg.Services {
		if rest, ok := strings.CutPrefix(service.Name, namePrefix); ok {
			label, _, _ := strings.Cut(rest, "/")
			l.taken[namePrefix+label] = true
		}
	}
	return l
}

// Stem returns a file's name without its folder and extension.
func Stem(file string) string { return strings.TrimSuffix(path.Base(file), path.Ext(file)) }

// Prefix returns a new start for the names of a file's clusters.
func (l *Linker) Prefix(file string) string {
	// Many files are called envoy.json, and their folders tell them apart.
	file = strings.ToLower(file)
	label := Stem(file)
	if l.taken[namePrefix+label] {
		label = path.Base(path.Dir(file)) + "." + label
	}
	return l.unique(namePrefix+label) + "/"
}

// AddCluster adds the service under a name that no other has, and returns the way to it.
func (l *Linker) AddCluster(name string, service model.Service) model.Destination {
	service.Name = l.unique(strings.ToLower(name))
	l.addService(&service)
	d := model.Destination{Host: service.Name}
	if slices.ContainsFunc(l.Config.Policies, func(p *model.Policy) bool { return model.HostCovers(p.Host, service.Name) }) {
		d.Policy = pinned(service.Policy)
	}
	return d
}

// pinned returns a policy that a wildcard DestinationRule cannot give TLS to, or take it from.
func pinned(policy model.TrafficPolicy) model.TrafficPolicy {
	if policy.TLS == nil {
		policy.TLS = &model.ClientTLS{Mode: model.Plaintext}
	}
	return policy
}

func (l *Linker) addService(service *model.Service) {
	l.Config.Services = append(l.Config.Services, service)
	l.own[service.Name] = service
}

// unique returns the name, numbered if it has been given out before.
func (l *Linker) unique(name string) string {
	numbered := name
	for n := 2; l.taken[numbered]; n++ {
		numbered = name + "~" + strconv.Itoa(n)
	}
	l.taken[numbered] = true
	return numbered
}

// ServiceName returns the Name of the service that callers in the default
// namespace mean by a host, or the host itself if no such service is loaded.
func (l *Linker) ServiceName(host string) string {
	host = strings.ToLower(host)
	for _, suffix := range []string{"", ".default.svc." + l.domain, ".svc." + l.domain, "." + l.domain} {
		if service := l.services.Named(host + suffix); service != nil {
			return service.Name
		}
	}
	return host
}

// Undialled stands in for an original_dst cluster on a listener that binds its
// port, where the address that was dialled is the listener's own. Envoy finds
// no host then, and passing the traffic on would loop.
func (l *Linker) Undialled(d model.Destination) model.Destination {
	service := l.own[d.Host]
	if service == nil || !service.Passthrough {
		return d
	}
	name := service.Name + "~undialled"
	if l.own[name] == nil {
		l.addService(&model.Service{Origin: service.Origin, Name: name, Capture: model.CaptureNever, Ports: service.Ports})
	}
	if d.Origin != (model.Origin{}) {
		l.Diags.Warnf(d.Origin, "", "an original_dst cluster has nowhere to go from a listener that binds its port; "+
			"set bind_to_port to false, and give the listener the address that callers dial")
	}
	return model.Destination{Origin: d.Origin, Host: name}
}

// HTTPServices returns what cluster_header may name besides clusters: any service with one port, for HTTP.
func (l *Linker) HTTPServices() map[string]model.Destination {
	choices := map[string]model.Destination{}
	for name, service := range l.services.All() {
		if len(service.Ports) == 1 && service.Ports[0].Protocol.IsHTTP() {
			choices[name] = model.Destination{Host: service.Name}
			if short, ok := strings.CutSuffix(name, ".default.svc."+l.domain); ok && l.services.Named(short) == nil {
				choices[short] = choices[name]
			}
		}
	}
	return choices
}

// A Resolver turns a destination that names a cluster into one that names a service.
type Resolver func(model.Destination) model.Destination

// ResolveRoute returns a copy of the route that names services.
func ResolveRoute(route *model.HTTPRoute, resolve Resolver, choices map[string]model.Destination) *model.HTTPRoute {
	own := *route
	own.Destinations, own.Mirrors = ResolveAll(route.Destinations, resolve), slices.Clone(route.Mirrors)
	for i := range own.Mirrors {
		own.Mirrors[i].Destination = resolve(own.Mirrors[i].Destination)
	}
	if route.ByHeader != nil {
		own.ByHeader = &model.HeaderChoice{Header: route.ByHeader.Header, Choices: choices}
	}
	return &own
}

// ResolveAll returns a copy of the destinations that names services.
func ResolveAll(destinations []model.WeightedDestination, resolve Resolver) []model.WeightedDestination {
	destinations = slices.Clone(destinations)
	for i := range destinations {
		destinations[i].Destination = resolve(destinations[i].Destination)
	}
	return destinations
}

// SpellClusters makes the descriptors of a route's limits name clusters as its configuration does, which
// calls itself by the local name, and whose services have the prefix. It replaces the limits' Actions.
func SpellClusters(limits []model.RateLimit, route *model.HTTPRoute, local, prefix string) {
	for i := range limits {
		limits[i].Actions = slices.Clone(limits[i].Actions)
		for j := range limits[i].Actions {
			switch a := &limits[i].Actions[j]; {
			case a.Source == model.FromCaller:
				a.Value = local
			case a.Source == model.FromDestination && len(route.Destinations) == 1:
				a.Source, a.Value = model.FromValue, route.Destinations[0].Host
			case a.Source == model.FromDestination:
				a.Value = prefix
			}
		}
	}
}
