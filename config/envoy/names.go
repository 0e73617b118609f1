package envoy

import (
	"path"
	"slices"
	"strconv"
	"strings"

	"shunt/config/model"
)

// namePrefix starts the name of every cluster's service. No host name has a slash.
const namePrefix = "envoy/"

// scope is the clusters of one configuration, by the names that its routes use.
type scope struct {
	*bootstrap
	// prefix starts the names of its services.
	prefix   string
	clusters map[string]model.Destination
}

// addClusters makes a service of each cluster.
func (l *linker) addClusters(b *bootstrap) *scope {
	// Many files are called envoy.json, and their folders tell them apart.
	file := strings.ToLower(b.origin.File)
	label := stem(file)
	if l.taken[namePrefix+label] {
		label = path.Base(path.Dir(file)) + "." + label
	}
	s := &scope{bootstrap: b, prefix: l.unique(namePrefix+label) + "/", clusters: map[string]model.Destination{}}
	for _, c := range b.clusters {
		if c.discovered != "" {
			s.clusters[c.name] = l.discover(c)
			continue
		}
		service := c.service
		service.Name = l.unique(s.prefix + strings.ToLower(c.name))
		l.addService(&service)
		d := model.Destination{Host: service.Name}
		if slices.ContainsFunc(l.cfg.Policies, func(p *model.Policy) bool { return model.HostCovers(p.Host, service.Name) }) {
			d.Policy = pinned(service.Policy)
		}
		s.clusters[c.name] = d
	}
	return s
}

// pinned returns a policy that a wildcard DestinationRule cannot give TLS to, or take it from.
func pinned(policy model.TrafficPolicy) model.TrafficPolicy {
	if policy.TLS == nil {
		policy.TLS = &model.ClientTLS{Mode: model.Plaintext}
	}
	return policy
}

func (l *linker) addService(service *model.Service) {
	l.cfg.Services = append(l.cfg.Services, service)
	l.own[service.Name] = service
}

// unique returns the name, numbered if it has been given out before.
func (l *linker) unique(name string) string {
	numbered := name
	for n := 2; l.taken[numbered]; n++ {
		numbered = name + "~" + strconv.Itoa(n)
	}
	l.taken[numbered] = true
	return numbered
}

// discover leads an sds cluster to the loaded service of its service_name,
// which may have the form that Istio's Pilot used: HOST|PORT-NAME|K=V,K=V.
func (l *linker) discover(c *cluster) model.Destination {
	host, rest, _ := strings.Cut(c.discovered, "|")
	portName, labels, _ := strings.Cut(rest, "|")
	d := model.Destination{Host: l.serviceName(host), PortName: portName, Policy: c.service.Policy}
	for _, pair := range splitList(labels) {
		if d.Labels == nil {
			d.Labels = model.Labels{}
		}
		key, value, _ := strings.Cut(pair, "=")
		d.Labels[key] = value
	}
	return d
}

// serviceName returns the Name of the service that callers in the default
// namespace mean by a host, or the host itself if no such service is loaded.
func (l *linker) serviceName(host string) string {
	host = strings.ToLower(host)
	for _, suffix := range []string{"", ".default.svc." + l.domain, ".svc." + l.domain, "." + l.domain} {
		if service := l.services.Named(host + suffix); service != nil {
			return service.Name
		}
	}
	return host
}

// destination resolves a cluster name: in its own configuration, if it has
// one, then in the others, and last among the services of other dialects.
func (l *linker) destination(named model.Destination, own *scope) model.Destination {
	d, found := model.Destination{}, false
	if own != nil {
		d, found = own.clusters[named.Host]
	}
	for i := 0; !found && i < len(l.scopes); i++ {
		d, found = l.scopes[i].clusters[named.Host]
	}
	if !found {
		d.Host = l.serviceName(named.Host)
	}
	d.Origin = named.Origin
	return d
}

// undialled stands in for an original_dst cluster on a listener that binds its
// port, where the address that was dialled is the listener's own. Envoy finds
// no host then, and passing the traffic on would loop.
func (l *linker) undialled(d model.Destination, listener *listener) model.Destination {
	service := l.own[d.Host]
	if !listener.Bind || service == nil || !service.Passthrough {
		return d
	}
	name := service.Name + "~undialled"
	if l.own[name] == nil {
		l.addService(&model.Service{Origin: service.Origin, Name: name, Capture: model.CaptureNever, Ports: service.Ports})
	}
	if d.Origin != (model.Origin{}) {
		l.diags.Warnf(d.Origin, "", "an original_dst cluster has nowhere to go from a listener that binds its port; "+
			"set bind_to_port to false, and give the listener the address that callers dial")
	}
	return model.Destination{Origin: d.Origin, Host: name}
}

// shortName is the reverse of serviceName for a service in the default namespace.
func (l *linker) shortName(name string) (string, bool) {
	short, ok := strings.CutSuffix(name, ".default.svc."+l.domain)
	return short, ok && l.services.Named(short) == nil
}
