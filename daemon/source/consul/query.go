package consul

import (
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"
)

// The endpoints that are followed. A query's subject completes those that end in a slash.
const (
	namespacesPath = "/v1/namespaces"
	servicesPath   = "/v1/catalog/services"
	entriesPath    = "/v1/config/"
	healthPath     = "/v1/health/service/"
)

// query is one request that is kept up to date.
type query struct {
	path string
	// subject is a kind of entry, or a service.
	subject string
	// datacenter is empty for the local one.
	namespace, datacenter string
}

// answer is a new result of a query, or why there is none.
type answer struct {
	watch *watch
	result
	filteredByACLs bool
	err            error
}

// follow repeats a query until ctx ends. It sends the first answer, each new one, and each failure.
func (s *Source) follow(ctx context.Context, w *watch, answers chan<- answer) {
	blocks := w.path != healthPath
	var index uint64
	backoff := s.pace.minBackoff
	for {
		if !blocks {
			select {
			case s.blocking <- struct{}{}:
				blocks = true
				defer func() { <-s.blocking }()
			default:
			}
		}
		pause := s.pace.poll
		if blocks {
			pause = s.pace.gap
		}
		started := time.Now()
		body, meta, err := s.ask(ctx, w.query, index, blocks)
		pause -= time.Since(started)

		a := answer{watch: w, err: err}
		changed := err != nil || meta.LastIndex != index || index == 0
		if err == nil && changed {
			a.result, a.err = s.digest(w.query, body)
			a.filteredByACLs = meta.ResultsFilteredByACLs
		}
		if a.err != nil {
			// The servers that come back may have another history.
			index, pause, backoff = 0, backoff/2+rand.N(backoff/2), min(2*backoff, s.pace.maxBackoff)
		} else {
			index, backoff = nextIndex(index, meta.LastIndex), s.pace.minBackoff
		}
		if changed {
			select {
			case answers <- a:
			case <-ctx.Done():
			}
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// nextIndex starts afresh when the index goes back, as after a restore. An
// index of 0 would not block, so Consul's clients must raise it to 1.
func nextIndex(sent, received uint64) uint64 {
	if received == 0 {
		return 1
	}
	if received < sent {
		return 0
	}
	return received
}

// ask makes one request. Its error never holds the token.
func (s *Source) ask(ctx context.Context, q query, index uint64, blocks bool) (json.RawMessage, *api.QueryMeta, error) {
	token, err := s.token()
	if err != nil {
		return nil, nil, err
	}
	options := &api.QueryOptions{Namespace: q.namespace, Datacenter: q.datacenter, Token: token, UseCache: !blocks}
	limit := s.pace.grace
	switch {
	case blocks && index > 0:
		options.WaitIndex, options.WaitTime = index, s.pace.wait
		limit += s.pace.wait + s.pace.wait/16 // Consul adds up to a sixteenth.
	case q.datacenter == "": // One that is out of reach must not hold up the others.
		select {
		case s.turns <- struct{}{}:
			defer func() { <-s.turns }()
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var body json.RawMessage
	meta, err := s.client.Raw().Query(q.path+q.subject, &body, options.WithContext(ctx))
	if err != nil && token != "" {
		err = errors.New(strings.ReplaceAll(err.Error(), token, "[token]"))
	}
	return body, meta, err
}
