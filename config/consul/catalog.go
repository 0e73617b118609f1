package consul

import (
	"cmp"
	"net/netip"
	"regexp"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const (
	connectProxy = "connect-proxy"
	loopback     = "127.0.0.1"
)

var serviceKinds = []string{"typical", connectProxy, "mesh-gateway", "terminating-gateway", "ingress-gateway", "api-gateway"}

// hostName wants a letter in the last label, so that a mistyped address is no name.
var hostName = regexp.MustCompile(`^([\w-]+\.)*[\w-]*[A-Za-z][\w-]*\.?$`)

// readAgent reads the services and entries in an agent's configuration. Its other settings are the agent's own.
func readAgent(b *block) []dialect.Object {
	// setting reads as empty what only the agent, or whatever renders its files, can fill in.
	setting := func(name string) string {
		if text := b.get(name).Node().Scalar(); doc.TemplateHint(text) == "" {
			return strings.Clone(text)
		}
		return ""
	}
	node := nodeFacts{
		Node:       setting("node_name"),
		Datacenter: cmp.Or(strings.ToLower(setting("datacenter")), defaultDatacenter),
		Meta:       b.get("node_meta").textMap(),
	}
	for _, name := range []string{"bind_addr", "advertise_addr"} {
		if addr, err := netip.ParseAddr(setting(name)); err == nil && !addr.IsUnspecified() {
			node.Address = addr.String()
		}
	}
	var objects []dialect.Object
	for _, item := range append(b.get("service").items(), b.get("services").items()...) {
		objects = append(objects, readDefinition(item.block(), node))
	}
	entries := b.get("config_entries").block()
	for _, item := range entries.get("bootstrap").items() {
		objects = append(objects, readEntry(item.block())...)
	}
	entries.close()
	if len(objects) == 0 && !entries.Exists() {
		b.Warnf("this has no Kind, service, services or config_entries, so nothing is read from it")
	}
	return objects
}

// readDefinition reads a service definition.
func readDefinition(b *block, node nodeFacts) *registration {
	defer b.close()
	r := &registration{origin: b.Origin(), service: readName(b, b.required("name")), fromFile: true}
	i := &instance{facts: facts{Node: node}, status: passing}
	i.Service.Kind = b.get("kind").word(serviceKinds...)
	i.Service.Service = b.get("name").Text()
	r.readService(b, i)
	b.skip("token")
	b.ignore("shunt runs no health checks, so the instance counts as healthy", "check", "checks")

	connect := b.get("connect").block()
	defer connect.close()
	if i.Service.Connect.Native = connect.get("native").flag(); i.Service.Connect.Native {
		connect.Warnf("a native service expects mutual TLS, and %s", noMutualTLS)
	}
	if sidecar := connect.get("sidecar_service"); sidecar.Exists() {
		r.readSidecar(sidecar.block(), i)
	}
	proxy := b.get("proxy").block()
	if i.Service.Kind == connectProxy {
		r.service.name = proxy.required("destination_service_name").identifier()
		r.readProxy(proxy)
	} else if proxy.isSet() {
		proxy.Warnf("this has no effect unless the kind is %s", connectProxy)
	}
	return r
}

// readHealth reads an instance as the health API gives it, where unknown fields are Consul's own.
func readHealth(b *block) *registration {
	fields := b.get("Service").block()
	r := &registration{origin: b.Origin(), service: readName(fields, fields.required("Service"))}
	i := &instance{status: passing, remote: b.get("Remote").flag(), listed: true}
	r.fromFile = !b.fromAPI && !i.remote
	i.Node = readNode(b.get("Node").block())
	for _, item := range b.get("Checks").items() {
		check := readCheck(item.block())
		if check.Status != passing && (i.status == passing || i.status == warning) {
			i.status = check.Status
		}
		i.Checks = append(i.Checks, check)
	}
	i.Service.Kind, i.Service.Service = fields.get("Kind").Text(), fields.get("Service").Text()
	i.Service.PeerName, i.Service.SocketPath = fields.get("PeerName").Text(), fields.get("SocketPath").Text()
	i.Service.Connect.Native = fields.get("Connect").block().get("Native").flag()
	r.readService(fields, i)
	if i.Service.Kind == connectProxy {
		proxy := fields.get("Proxy").block()
		i.Service.Proxy = readProxyFacts(proxy)
		r.service.name = cmp.Or(proxy.get("DestinationServiceName").identifier(), r.service.name)
		r.sidecar = i
		r.readUpstreams(proxy)
	}
	if i.remote {
		r.virtual = nil // Each datacenter hands out its own.
	}
	return r
}

// readService reads what a definition and the health API share, and gives r the instance if it can take traffic.
func (r *registration) readService(b *block, i *instance) {
	s, address := &i.Service, b.get("address")
	s.ID, s.Address = cmp.Or(b.get("id").Text(), s.Service), address.Text()
	s.Namespace, s.Partition = r.service.namespace, r.service.partition
	s.Tags, s.Meta = b.get("tags").texts(), b.get("meta").textMap()
	s.EnableTagOverride = b.get("enable_tag_override").flag()
	s.TaggedAddresses = r.readTaggedAddresses(b)
	s.Port = int(readPort(b))

	weights := b.get("weights").block()
	s.Weights.Passing, s.Weights.Warning = int(max(1, weights.get("passing").port())), 1
	if weight := weights.get("warning"); weight.Exists() {
		s.Weights.Warning = int(weight.port())
	}
	weights.close()
	locality := b.get("locality").block()
	i.endpoint = model.Endpoint{
		Port: uint16(s.Port), Labels: s.Meta, Weight: uint32(s.Weights.Passing),
		Locality: model.Locality{Region: locality.get("region").Text(), Zone: locality.get("zone").Text()},
	}
	locality.close()
	if i.status == warning {
		i.endpoint.Weight, i.drained = uint32(s.Weights.Warning), s.Weights.Warning == 0
	}
	b.ignore("shunt dials addresses and ports only", "socket_path")

	if s.Kind == connectProxy || s.Port == 0 && b.get("socket_path").isSet() {
		return
	}
	locate := func(e *model.Endpoint, host string) bool {
		switch addr, err := netip.ParseAddr(strings.Trim(host, "[]")); {
		case err != nil && !hostName.MatchString(host) || addr.IsUnspecified():
			address.reject("%q is neither an IP address nor a host name that can be dialled", host)
			return false
		case err != nil:
			e.Hostname = strings.ToLower(host)
		default:
			e.Address = addr.Unmap()
		}
		return true
	}
	if i.remote {
		wan := i.wanAddress()
		i.wan = new(i.endpoint)
		if i.wan.Port = uint16(wan.Port); !locate(i.wan, wan.Address) {
			return
		}
	}
	if locate(&i.endpoint, cmp.Or(s.Address, i.Node.Address, loopback)) {
		r.instance = i
	}
}

// wanAddress returns where other datacenters reach an instance. Its node's counts only if it has no address of its own.
func (f *facts) wanAddress() taggedAddress {
	wan, tagged := f.Service.TaggedAddresses["wan"]
	if !tagged {
		wan.Address = f.Service.Address
	}
	return taggedAddress{cmp.Or(wan.Address, f.Node.TaggedAddresses["wan"], f.Node.Address, loopback), cmp.Or(wan.Port, f.Service.Port)}
}

// readPort returns an instance's port, which is the default one if it has several.
func readPort(b *block) uint16 {
	port := b.get("port").port()
	for _, item := range b.get("ports").items() {
		named := item.block()
		if number := named.get("port").port(); named.get("default").flag() {
			port = number
		} else {
			item.Warnf("this has no effect: only an instance's default port takes traffic")
		}
	}
	return port
}

func (r *registration) readTaggedAddresses(b *block) map[string]taggedAddress {
	tagged := map[string]taggedAddress{}
	for _, m := range b.get("tagged_addresses").members() {
		fields := m.block()
		address := fields.get("address")
		text, port := address.Text(), fields.get("port").port()
		fields.close()
		tagged[m.Key()] = taggedAddress{text, int(port)}
		if m.Key() != "virtual" && m.Key() != "consul-virtual" {
			continue
		}
		addr, err := netip.ParseAddr(text)
		if err != nil || addr.IsUnspecified() || addr.IsLoopback() || addr.Zone() != "" {
			address.reject("%q cannot be a virtual address; give an IP address such as 240.0.0.1", text)
			continue
		}
		// Consul puts the sidecar's own port beside the address that it assigns.
		if m.Key() == "consul-virtual" && b.accepted {
			port = 0
		}
		r.virtual = append(r.virtual, netip.AddrPortFrom(addr.Unmap(), port))
	}
	return tagged
}
