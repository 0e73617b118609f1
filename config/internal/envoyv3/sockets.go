package envoyv3

import (
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// clientSocket is how a cluster connects to the endpoints that have some labels.
type clientSocket struct {
	match         model.Labels
	tls           *clientTLS
	proxyProtocol uint8
}

func (r *reader) readClientSockets(cluster *doc.Object) (all []clientSocket) {
	add := func(match model.Labels, v doc.Value) {
		tls, proxyProtocol := r.readClientSocket(v.Object())
		all = append(all, clientSocket{match, tls, proxyProtocol})
	}
	for o := range objects(cluster.Get("transport_socket_matches")) {
		o.Ignore("name")
		add(readLabels(o.Get("match")), o.Get("transport_socket"))
	}
	add(nil, cluster.Get("transport_socket"))
	return all
}

// socketOf returns the index of an endpoint's socket.
func (c *cluster) socketOf(m *member) int {
	matches := c.sockets[:len(c.sockets)-1]
	for _, labels := range []model.Labels{m.socketLabels, m.groupLabels} {
		if i := slices.IndexFunc(matches, func(s clientSocket) bool { return s.match.Selects(labels) }); i >= 0 {
			return i
		}
	}
	return len(matches)
}

// socket returns the one that all of some endpoints have. They may be nil.
func (c *cluster) socket(endpoints *assignment, diags *model.Diagnostics) clientSocket {
	if endpoints == nil || len(endpoints.members) == 0 {
		return c.sockets[c.socketOf(&member{})]
	}
	first := &endpoints.members[0]
	chosen := c.socketOf(first)
	if i := slices.IndexFunc(endpoints.members, func(m member) bool { return c.socketOf(&m) != chosen }); i >= 0 {
		diags.Errorf(endpoints.members[i].origin, "metadata", "transport_socket_matches gives this endpoint another socket than the one at %s, "+
			"and shunt connects to all of a cluster's in one way; give each kind a cluster of its own", first.origin)
	}
	return c.sockets[chosen]
}
