package plan

import (
	"strings"
	"unsafe"

	"shunt/config/model"
)

// HTTPServer picks the routes for a request by its Host and caller.
type HTTPServer struct {
	Options model.HTTPOptions
	// Hosts holds, for each name or wildcard, the tables to try in order.
	Hosts map[string][]*RouteTable
	// Starts are the keys of Hosts that end in a star, longest first.
	Starts []string
	// Outer, if set, has more Hosts: those of a wider range of addresses.
	Outer *HTTPServer
	// Nameless serves the other Host values that are IP addresses.
	Nameless []*RouteTable
	// Fallback serves the other Host values. If none is for the caller, the answer is 404.
	Fallback []*RouteTable
	// Guard, if set, checks the requests that no table with a Guard of its own serves.
	Guard *Guard

	// In a Revision, a server with a table has hosts in place of Hosts.
	table tableID
	hosts hostMap
}

func (s *HTTPServer) tablesOf(host string) []*RouteTable {
	if s.table != 0 {
		return s.hosts.Get(host).list()
	}
	return s.Hosts[host]
}

// RouteTable is the routes of one virtual host, as some callers see them.
type RouteTable struct {
	Origin model.Origin
	// Name is the service or virtual host, for metrics and logs.
	Name string
	// For is the callers that the table serves.
	For model.Source
	// Hidden says that these callers do not see the host at all.
	Hidden bool
	// Unnamed says that no rule is about these requests, so nothing in them or their answers is to change.
	Unnamed bool
	// Routes are tried in order, and a miss is a 404.
	Routes []*Route
	// Default, if set, serves every request of a caller whom no route's Match.Source admits.
	Default *Route
	// RequireTLS redirects plain requests to https, with RedirectStatus, before any route.
	RequireTLS     model.TLSRequirement
	RedirectStatus int
	// Guard, if set, checks requests before anything else is done with them.
	Guard *Guard
}

// Route is one match of a rule, with its destinations resolved.
// The Port and Gateways of its Match have been applied already.
type Route struct {
	// Name joins the names of the rule and the match, for logs. It may be empty.
	Name  string
	Match *model.HTTPMatch
	Rule  *model.HTTPRoute
	// Targets and Mirrors follow the order of the Rule's Destinations and
	// Mirrors. A mirror is "" if it is not defined.
	Targets []Target
	Mirrors []ClusterID
	// Choices holds the targets of the Rule's ByHeader.
	Choices map[string]Target
}

// OriginalDestination is the cluster that leads to the dialled address in the client's HTTP version.
const OriginalDestination ClusterID = "passthrough"

// Table returns the routes for a Host header, or nil. It allocates nothing for a Host in lower case.
func (s *HTTPServer) Table(caller model.Caller, host string) *RouteTable {
	if len(s.Hosts)+s.hosts.Len()+len(s.Nameless) == 0 && s.Outer == nil {
		return tableFor(s.Fallback, caller)
	}
	if !s.Options.PortInHost {
		host = withoutPort(host)
	}
	host = strings.ToLower(host)
	for at := s; at != nil; at = at.Outer {
		if table := tableFor(at.tablesOf(host), caller); table != nil {
			return table
		}
		if table := at.wildcardTable(caller, host); table != nil {
			return table
		}
	}
	for _, pattern := range s.Starts {
		if len(host) >= len(pattern) && strings.HasPrefix(host, pattern[:len(pattern)-1]) {
			return tableFor(s.Hosts[pattern], caller)
		}
	}
	if table := tableFor(s.Nameless, caller); table != nil && isAddress(host) {
		return table
	}
	return tableFor(s.Fallback, caller)
}

// isAddress tells an IP address from a name, in a Host with no port.
func isAddress(host string) bool {
	return strings.HasPrefix(host, "[") || strings.Trim(host, "0123456789.") == ""
}

// wildcardTable tries each "*suffix" of the host, longest first.
func (s *HTTPServer) wildcardTable(caller model.Caller, host string) *RouteTable {
	var buffer [264]byte // A DNS name and a port.
	host = host[max(0, len(host)-len(buffer)):]
	pattern := buffer[:copy(buffer[:], host)]
	for i := range pattern {
		pattern[i] = '*'
		if table := tableFor(s.tablesOf(unsafe.String(&pattern[i], len(pattern)-i)), caller); table != nil {
			return table
		}
	}
	if host == "" {
		return tableFor(s.tablesOf("*"), caller)
	}
	return nil
}

func tableFor(tables []*RouteTable, caller model.Caller) *RouteTable {
	for _, table := range tables {
		if table.For.Admits(caller) {
			if table.Hidden {
				return nil
			}
			return table
		}
	}
	return nil
}

func withoutPort(host string) string {
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') {
		return host[:i]
	}
	return host
}
