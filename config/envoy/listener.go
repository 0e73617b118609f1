package envoy

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// listener is a model.Listener that lacks its HTTP and VirtualHosts, and whose Streams name clusters.
type listener struct {
	model.Listener
	manager *connectionManager
}

// readListener returns nil for a listener that is not opened.
func readListener(v *doc.Object, clusters clusterSet) *listener {
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{
		"per_connection_buffer_limit_bytes": ownBuffers, "drain_type": "open connections outlive a change of rules",
	})
	l := &listener{Listener: model.Listener{
		Origin: v.Origin(), Name: v.Get("name").Text(),
		Bind: v.Get("bind_to_port").BoolOr(true), TLS: readServerTLS(v.Get("ssl_context").Object()),
		ProxyHeader: v.Get("use_proxy_proto").Bool(),
	}}
	if field := v.Get("use_original_dst"); field.Bool() && l.Bind {
		field.Warnf("no iptables rule leads here: shunt steers workloads straight to the listeners with bind_to_port false, " +
			"and this one serves only those who dial it")
	}

	host, port, usable := readURL(v.Require("address"))
	addr, err := netip.ParseAddr(host)
	if usable && err != nil {
		v.Get("address").Errorf("%q is not an IP address; 0.0.0.0 stands for every address", host)
	}
	l.Address = netip.AddrPortFrom(addr, port)
	if served := l.readFilters(v.Require("filters"), clusters); !served || !usable || err != nil {
		return nil
	}
	l.Name = cmp.Or(strings.Clone(l.Name), l.Address.String())
	return l
}

// readFilters reports false if the listener speaks a protocol that shunt does not.
func (l *listener) readFilters(list doc.Value, clusters clusterSet) bool {
	served, last := true, ""
	for item := range readkit.Objects(list.List()) {
		name, config := readFilter(item, "read", "write", "both")
		if last != "" {
			item.Errorf("no filter can follow %s, which takes the connection; put it last", last)
			continue
		}
		switch name {
		case "":
		case "http_connection_manager":
			l.manager, last = readConnectionManager(config, clusters, l.TLS), name
			l.Name = cmp.Or(l.Name, strings.Clone(config.Node().Lookup("stat_prefix").Scalar()))
		case "tcp_proxy":
			l.Streams, last = readTCPProxy(config, clusters), name
			l.Name = cmp.Or(l.Name, strings.Clone(config.Node().Lookup("stat_prefix").Scalar()))
		case "mongo_proxy", "ratelimit":
			item.Get("name").Warnf("shunt does not implement the %s network filter, and connections pass without it", name)
		case "echo", "redis_proxy":
			item.Get("name").Warnf("shunt does not implement the %s network filter, so this listener is not opened", name)
			served, last = false, name
		default:
			refuseFilter(item, name, "http_connection_manager", "tcp_proxy")
		}
	}
	return served
}

// readFilter returns a filter's name without the "envoy." that later releases allow before it.
func readFilter(v *doc.Object, types ...string) (name string, config *doc.Object) {
	v.Get("type").Enum(types...)
	return strings.TrimPrefix(v.Require("name").Name(), "envoy."), v.Require("config").Object()
}

// refuseFilter reports a filter that cannot be left out safely.
func refuseFilter(v *doc.Object, name string, implemented ...string) {
	v.Get("name").Errorf("shunt does not implement the filter %q%s, and leaving it out could admit callers that it refuses; "+
		"remove it if that is safe", name, doc.Suggest(name, implemented))
}

func readTCPProxy(v *doc.Object, clusters clusterSet) []*model.StreamRoute {
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{"access_log": ownLog})
	v.Require("stat_prefix").Text()
	config := v.Require("route_config").Object()
	defer config.Done()
	var routes []*model.StreamRoute
	for item := range readkit.Objects(config.Get("routes").List()) {
		routes = append(routes, &model.StreamRoute{
			Origin: item.Origin(),
			Matches: []model.StreamMatch{{
				Origin:             item.Origin(),
				SourceSubnets:      doc.Each(item.Get("source_ip_list"), doc.Value.Prefix),
				DestinationSubnets: doc.Each(item.Get("destination_ip_list"), doc.Value.Prefix),
				SourcePorts:        readPorts(item.Get("source_ports")), DestinationPorts: readPorts(item.Get("destination_ports")),
			}},
			Destinations: []model.WeightedDestination{{Destination: clusters.destination(item.Require("cluster")), Weight: 100}},
		})
	}
	return routes
}

func readPorts(v doc.Value) []model.PortRange {
	text := readkit.NonEmpty(v)
	if text == "" {
		return nil
	}
	var ranges []model.PortRange
	for entry := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(entry, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
		last, lastErr := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
		if firstErr != nil || lastErr != nil || first > last {
			v.Errorf(`%q is not a port or a rising range of ports; write them as "80,8000-8080"`, entry)
		}
		ranges = append(ranges, model.PortRange{First: uint16(first), Last: uint16(last)})
	}
	return ranges
}
