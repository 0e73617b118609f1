package consul

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/consul/api"
)

// anonymousAccessor is the ID of the token that stands in for a missing one.
const anonymousAccessor = "00000000-0000-0000-0000-000000000002"

// read makes a request, and returns the result that follows the one held.
//
// Consul answers a caller that lacks a permission with a shorter list, not with an
// error. So whatever is missing from a list stays, unless it is known to be gone:
// it was found readable, and is missing from a list that was asked for after that.
func (s *Source) read(ctx context.Context, q query, r request, held result, readable ...item) (result, error) {
	got, err := s.ask(ctx, q, r)
	if err != nil {
		return result{}, err
	}
	// The agent answers these from its own view, which may lag, and does not say when ACLs have filtered it.
	secondHand := q.isHealth() && r != request{}
	v := version{got.index, xxhash.Sum64(got.body), got.filtered}
	if v.sum == held.sum && v.filtered == held.filtered && r != (request{}) && held.withheld == "" {
		held.version = v
		return held, nil
	}
	next, err := s.digest(q, got.body)
	if err != nil {
		return result{}, err
	}
	missing := missingItems(q, held, next)
	if secondHand && (len(missing) > 0 || got.index < held.index || held.withheld != "") {
		return s.read(ctx, q, request{}, held)
	}
	if got.masked && q.isDirectory() {
		got.masked = s.isAnonymous(ctx)
	}
	hides := got.filtered || got.masked
	for _, gone := range readable {
		delete(missing, gone)
	}
	if hides && len(missing) > 0 {
		more, withheld, err := s.inquire(ctx, q, missing)
		if err != nil {
			return result{}, err
		}
		if len(more) > 0 {
			return s.read(ctx, q, request{}, held, append(readable, more...)...)
		}
		if next, err = s.digestWith(q, got.body, missing); err != nil {
			return result{}, err
		}
		next.withheld = withheld + " any more, so what it last read of that stays"
	} else if got.filtered && q.isHealth() && len(next.documents) == 0 {
		// A service that runs only on nodes which the token is not meant to see is no trouble.
		n := &inquiry{Source: s, about: q, known: map[query]bool{}}
		if hidden, err := n.isHidden(ctx, entriesPath, api.ServiceDefaults+"/"+q.subject); err != nil {
			return result{}, err
		} else if hidden {
			next.withheld = fmt.Sprintf("the service %q, to which an entry leads; it needs service:read", q.subject)
		}
	}
	next.version, next.hides, next.masked, next.guarded = v, hides, got.masked, got.guarded
	return next, nil
}

// isAnonymous tells a missing token from ACLs that are off, and from an agent that has a default token.
func (s *Source) isAnonymous(ctx context.Context) bool {
	got, err := s.ask(ctx, query{path: "/v1/acl/token/self"}, request{})
	if err != nil {
		return statusOf(err) != http.StatusUnauthorized
	}
	var token struct{ AccessorID string }
	return json.Unmarshal(got.body, &token) != nil || token.AccessorID == anonymousAccessor
}

// item is an entry or an instance.
type item struct {
	// name is that of the entry, or of the instance's service.
	name, node, id string
}

// items takes a result's documents apart again.
func items(q query, r result) map[item]json.RawMessage {
	all := map[item]json.RawMessage{}
	// The documents are this package's own, so they decode.
	for _, document := range r.documents {
		if !q.isHealth() {
			var entry struct{ Name string }
			_ = json.Unmarshal(document, &entry)
			all[item{name: entry.Name}] = document
			continue
		}
		var instances []json.RawMessage
		_ = json.Unmarshal(document, &instances)
		for _, instance := range instances {
			var e struct {
				Node    struct{ Node string }
				Service struct{ Service, ID string }
			}
			_ = json.Unmarshal(instance, &e)
			all[item{e.Service.Service, e.Node.Node, e.Service.ID}] = instance
		}
	}
	return all
}

func missingItems(q query, held, next result) map[item]json.RawMessage {
	if q.isIntentions() || len(held.documents) == 0 || maps.EqualFunc(held.documents, next.documents, slices.Equal) {
		return nil
	}
	missing := items(q, held)
	for present := range items(q, next) {
		delete(missing, present)
	}
	return missing
}

// digestWith digests a body as if it had some more items.
func (s *Source) digestWith(q query, body []byte, more map[item]json.RawMessage) (result, error) {
	var all []json.RawMessage
	if err := json.Unmarshal(body, &all); err != nil {
		return result{}, err
	}
	body, err := json.Marshal(slices.AppendSeq(all, maps.Values(more)))
	if err != nil {
		return result{}, err
	}
	return s.digest(q, body)
}

// inquire returns the items that the token may read, and names something that hides another.
func (s *Source) inquire(ctx context.Context, q query, missing map[item]json.RawMessage) (readable []item, withheld string, err error) {
	n := &inquiry{Source: s, about: q, known: map[query]bool{}}
	for i := range missing {
		what, err := n.hiddenPart(ctx, i)
		if err != nil {
			return nil, "", err
		}
		if withheld = max(withheld, what); what == "" {
			readable = append(readable, i)
		}
	}
	return readable, withheld, nil
}

// inquiry asks the servers what the token may read. The agent could tell too, but only from ACLs that it has cached.
type inquiry struct {
	*Source
	about query
	known map[query]bool
}

// hiddenPart names what the token lacks to read an item, or returns "" if the item would show.
func (n *inquiry) hiddenPart(ctx context.Context, i item) (string, error) {
	kind, what := n.about.subject, fmt.Sprintf("the %s %q", n.about.subject, i.name)
	if n.about.isHealth() {
		kind, what = api.ServiceDefaults, fmt.Sprintf("the service %q", i.name)
	}
	// One entry is refused without service:read, whether or not it exists.
	hidden, err := n.isHidden(ctx, entriesPath, kind+"/"+i.name)
	if err == nil && !hidden && n.about.isHealth() {
		what = fmt.Sprintf("the node %q", i.node)
		hidden, err = n.isHidden(ctx, nodePath, i.node)
	}
	if !hidden {
		what = ""
	}
	return what, err
}

const nodePath = "/v1/catalog/node/"

func (n *inquiry) isHidden(ctx context.Context, path, subject string) (hidden bool, err error) {
	q := query{path, subject, n.about.namespace, n.about.datacenter}
	if hidden, ok := n.known[q]; ok {
		return hidden, nil
	}
	switch got, err := n.ask(ctx, q, request{}); {
	case statusOf(err) == http.StatusForbidden:
		hidden = true
	case statusOf(err) == http.StatusNotFound:
	case err != nil:
		return false, err
	case path == nodesPath:
		hidden = isEmpty(got.body)
	case path != nodePath || !isEmpty(got.body):
	case got.filtered:
		hidden = true
	case got.masked:
		// To this caller a hidden node looks like one that has left. But a catalog is never empty: it has the servers.
		if hidden, err = n.isHidden(ctx, nodesPath, ""); err != nil {
			return false, err
		}
	}
	n.known[q] = hidden
	return hidden, nil
}

func isEmpty(body json.RawMessage) bool {
	var list []struct{}
	return json.Unmarshal(body, &list) == nil && len(list) == 0
}
