package consul

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"shunt/daemon/source"
)

// The parts of the source that can be in trouble, beside its queries.
const (
	sightPart = "sight"
	nodePart  = "node"
)

// Health implements source.Monitor.
func (s *Source) Health() source.Health {
	health := s.troubles.Health()
	if limited := s.limited.Load(); limited != nil {
		health.Limited = *limited
	}
	return health
}

// noteAnswer records what is wrong with a query, after its result has been settled.
func (st *state) noteAnswer(w *watch, err error) {
	wasFailing := w.failing
	w.failing = err != nil
	status, part := statusOf(err), w.String()
	switch {
	case err != nil && w.isOptional():
		// In an outage the other queries say as much.
		if !wasFailing && status != 0 && status < http.StatusInternalServerError {
			st.opts.Logger.Warn("a Consul query fails; its last answer stays", "error", err)
		}
	case status == http.StatusForbidden || status == http.StatusUnauthorized:
		st.troubles.Set(part, source.Denied, err)
	case err != nil:
		st.troubles.Set(part, source.Unreachable, err)
	case w.withheld != "" && !w.isOptional():
		st.troubles.Set(part, source.Denied, fmt.Errorf("%s may not read %s", caller(w.masked), w.withheld))
	default:
		st.troubles.Clear(part)
	}
}

func caller(anonymous bool) string {
	if anonymous {
		return "with no ACL token, shunt"
	}
	return "the ACL token"
}

// reviewSight judges by the lists of services and of nodes how much ACLs hide.
func (st *state) reviewSight() {
	var services int
	var hidesServices, hidesNodes, noNodes, anonymous bool
	for _, w := range st.lists {
		switch w.path {
		case nodesPath:
			hidesNodes, noNodes = w.hides, len(w.names) == 0
		case servicesPath:
			services, hidesServices = services+len(w.names), hidesServices || w.hides
		}
		anonymous = anonymous || w.isDirectory() && w.masked
	}
	advice := "it needs service:read and node:read"
	if anonymous {
		advice = "give --consul-token-file a token with service:read and node:read"
	}
	var unseen string
	if st.sawServices = st.sawServices || services > 0; hidesServices && services == 0 && (!st.sawServices || st.withholds()) {
		unseen = "service"
	} else if hidesNodes && noNodes {
		unseen = "node"
	}
	if st.blind = unseen != ""; st.blind {
		st.troubles.Set(sightPart, source.Denied, fmt.Errorf("%s may not read any %s; %s", caller(anonymous), unseen, advice))
	} else {
		st.troubles.Clear(sightPart)
	}

	var limited string
	if anonymous {
		limited = "there is no ACL token and Consul denies by default, so only what the anonymous token may read is steered"
	} else if hidesServices || hidesNodes {
		limited = "the ACL token hides some of Consul's services or nodes, which are not steered"
	}
	if old := st.limited.Swap(&limited); limited != "" && (old == nil || *old != limited) {
		st.opts.Logger.Warn(limited)
	}
}

// withholds reports whether the token may not read something that is needed.
func (st *state) withholds() bool {
	for _, w := range st.watches {
		if w.withheld != "" && !w.isOptional() {
			return true
		}
	}
	return false
}

// reviewNode lets a host name that is no node's pass, unless some node has upstreams that might be meant.
func (st *state) reviewNode() {
	nodes := st.watches[query{path: nodesPath}]
	if _, found := slices.BinarySearch(nodes.names, strings.ToLower(st.opts.Node)); found || len(nodes.names) == 0 || !st.nodeIsGiven && st.withUpstreams == 0 {
		st.troubles.Clear(nodePart)
		return
	}
	text := fmt.Sprintf("the catalog has no node %q", st.opts.Node)
	if nodes.hides {
		text += " that ACLs let shunt read"
	}
	st.troubles.Set(nodePart, source.Misconfigured, errors.New(text+", so no upstream's port is opened; set --consul-node to the agent's node_name"))
}
