package consul

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"
)

// version tells one reply from another. The index alone does not, since a change of ACLs leaves it as it is.
type version struct {
	index, sum uint64
	filtered   bool
}

// result is what is kept of an answer.
type result struct {
	version
	// documents are the inputs that it makes, by name.
	documents map[string][]byte
	// names are the services, nodes or namespaces that it lists, or the services whose discovery chains it has.
	names []string
	// links say which services lead to which, and in what datacenter.
	links []link
	// alarms is nil but for a list of checks.
	alarms map[alarm]bool
	// hasUpstreams says that a proxy on some node has upstreams.
	hasUpstreams bool

	// hides says that ACLs have left something out, or may have. The other two are as in the reply.
	hides, masked, guarded bool
	// withheld names something that is needed, and that the token may not read.
	withheld string
}

// service is a name in a namespace, which is empty where Consul has none.
type service struct{ namespace, name string }

// link is a mention of a service by an entry or an upstream. The datacenter is empty if it names none.
type link struct {
	from, to   service
	datacenter string
}

func (s *Source) digest(q query, body []byte) (r result, err error) {
	switch q.path {
	case namespacesPath:
		var namespaces []struct{ Name string }
		err = json.Unmarshal(body, &namespaces)
		for _, namespace := range namespaces {
			r.names = append(r.names, namespace.Name)
		}
	case servicesPath:
		var tags map[string][]string
		err = json.Unmarshal(body, &tags)
		r.names = slices.Sorted(maps.Keys(tags))
	case nodesPath:
		var nodes []struct{ Node string }
		err = json.Unmarshal(body, &nodes)
		for _, node := range nodes {
			r.names = append(r.names, strings.ToLower(node.Node))
		}
		slices.Sort(r.names)
	case checksPath:
		var alarms []alarm
		err, r.alarms = json.Unmarshal(body, &alarms), map[alarm]bool{}
		for _, a := range alarms {
			r.alarms[a] = true
		}
	case entriesPath:
		r, err = digestEntries(q, body)
	case healthPath, sidecarsPath:
		r, err = digestHealth(q, body, s.opts.Node)
	}
	if err != nil {
		return result{}, fmt.Errorf("read the answer to %s: %w", q, err)
	}
	return r, nil
}

// inputName returns a name such as "consul:service-router/retail/web" or "consul:service/web@dc2".
func inputName(kind string, q query, name string) string {
	if q.namespace != "" {
		name = q.namespace + "/" + name
	}
	if q.datacenter != "" {
		name += "@" + q.datacenter
	}
	return "consul:" + kind + "/" + name
}

// healthInput returns the name of the input that a service's instances make.
func healthInput(q query) string {
	if q.path == sidecarsPath {
		return inputName("sidecars", q, q.subject)
	}
	return inputName("service", q, q.subject)
}

// mention has the fields by which the parts of an entry name a service.
type mention struct {
	Service, Namespace, Datacenter string
	Datacenters                    []string
	Targets                        []mention
}

// chainEntry is as much of a router, splitter or resolver as says where it leads.
type chainEntry struct {
	Name     string
	Routes   []struct{ Destination mention }
	Splits   []mention
	Redirect mention
	Failover map[string]mention
}

// digestEntries makes a document of each entry, so that a bad one holds up no other.
func digestEntries(q query, body []byte) (result, error) {
	var entries []map[string]json.RawMessage
	var chains []chainEntry
	if err := cmp.Or(json.Unmarshal(body, &entries), json.Unmarshal(body, &chains)); err != nil {
		return result{}, err
	}
	r := result{documents: map[string][]byte{}}
	for i, fields := range entries {
		maps.DeleteFunc(fields, func(key string, _ json.RawMessage) bool {
			// Intentions draw a warning and no more, so their changes need no new plan.
			unread := q.subject == api.ServiceIntentions && !slices.Contains([]string{"Kind", "Name", "Namespace", "Partition"}, key)
			return unread || key == "CreateIndex" || key == "ModifyIndex" || key == "Hash"
		})
		data, err := json.MarshalIndent(fields, "", " ")
		if err != nil {
			return result{}, err
		}
		r.documents[inputName(q.subject, q, chains[i].Name)] = data
		r.links = append(r.links, chains[i].links(q.namespace)...)
		if slices.Contains([]string{api.ServiceRouter, api.ServiceSplitter, api.ServiceResolver}, q.subject) {
			r.names = append(r.names, chains[i].Name)
		}
	}
	return r, nil
}

func (e *chainEntry) links(namespace string) []link {
	mentions := append(slices.Clone(e.Splits), e.Redirect)
	for _, route := range e.Routes {
		mentions = append(mentions, route.Destination)
	}
	for _, key := range slices.Sorted(maps.Keys(e.Failover)) {
		mentions = append(append(mentions, e.Failover[key]), e.Failover[key].Targets...)
	}
	var links []link
	from := service{namespace, e.Name}
	for _, m := range mentions {
		for _, datacenter := range append([]string{m.Datacenter}, m.Datacenters...) {
			if to := from.resolve(m.Namespace, m.Service); to != from || datacenter != "" {
				links = append(links, link{from, to, datacenter})
			}
		}
	}
	return links
}

// resolve returns the service that s means by a name and namespace, which may be empty.
func (s service) resolve(namespace, name string) service {
	if s.namespace != "" {
		s.namespace = cmp.Or(namespace, s.namespace)
	}
	return service{s.namespace, cmp.Or(name, s.name)}
}

// healthEntry is an instance as the health API gives it, less what changes without mattering.
type healthEntry struct {
	Node    api.Node
	Service api.AgentService
	Checks  []struct {
		Node, CheckID, Name, Status, Notes, ServiceID, ServiceName, Type string
		ServiceTags                                                      []string

		Interval, Timeout, PeerName string `json:",omitempty"`
		ExposedPort                 int    `json:",omitempty"`
	}
	// Remote marks an instance in another datacenter.
	Remote bool `json:",omitempty"`
}

// digestHealth makes one document of a service's instances, or none if it has none.
func digestHealth(q query, body []byte, node string) (result, error) {
	var entries []healthEntry
	err := json.Unmarshal(body, &entries)
	if q.path == sidecarsPath {
		// The others are native services, which their own query has.
		entries = slices.DeleteFunc(entries, func(e healthEntry) bool { return e.Service.Kind != api.ServiceKindConnectProxy })
	}
	if err != nil || len(entries) == 0 {
		return result{}, err
	}
	slices.SortFunc(entries, func(a, b healthEntry) int {
		return cmp.Or(cmp.Compare(a.Node.Node, b.Node.Node), cmp.Compare(a.Service.ID, b.Service.ID))
	})
	var r result
	for i := range entries {
		e := &entries[i]
		e.Remote = q.datacenter != ""
		e.Node.CreateIndex, e.Node.ModifyIndex, e.Service.CreateIndex, e.Service.ModifyIndex = 0, 0, 0, 0
		proxy := e.Service.Proxy
		if e.Service.Proxy = nil; e.Service.Kind != api.ServiceKindConnectProxy || proxy == nil {
			continue
		}
		e.Service.Proxy = &api.AgentServiceConnectProxyConfig{
			DestinationServiceName: proxy.DestinationServiceName, DestinationServiceID: proxy.DestinationServiceID,
			LocalServiceAddress: proxy.LocalServiceAddress, LocalServicePort: proxy.LocalServicePort,
		}
		r.hasUpstreams = r.hasUpstreams || !e.Remote && slices.ContainsFunc(proxy.Upstreams, func(u api.Upstream) bool { return u.LocalBindPort != 0 })
		if e.Remote || !strings.EqualFold(e.Node.Node, node) {
			continue
		}
		e.Service.Proxy.Upstreams = proxy.Upstreams
		for _, u := range proxy.Upstreams {
			if u.Datacenter != "" {
				to := service{namespace: q.namespace}.resolve(u.DestinationNamespace, u.DestinationName)
				r.links = append(r.links, link{to: to, datacenter: u.Datacenter})
			}
		}
	}
	data, err := json.Marshal(entries)
	r.documents = map[string][]byte{healthInput(q): data}
	return r, err
}
