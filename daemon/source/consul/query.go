package consul

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"
)

// The endpoints that are followed. A query's subject completes those that end in a slash.
const (
	namespacesPath = "/v1/namespaces"
	servicesPath   = "/v1/catalog/services"
	nodesPath      = "/v1/catalog/nodes"
	checksPath     = "/v1/health/state/any"
	entriesPath    = "/v1/config/"
	healthPath     = "/v1/health/service/"
	// sidecarsPath is for other datacenters, whose sidecars no list of services names.
	sidecarsPath = "/v1/health/connect/"
)

// query is one request that is kept up to date.
type query struct {
	path string
	// subject is a kind of entry, or a service.
	subject string
	// datacenter is empty for the local one.
	namespace, datacenter string
}

func (q query) String() string {
	text := q.path + q.subject
	if q.namespace != "" {
		text += " in the namespace " + q.namespace
	}
	if q.datacenter != "" {
		text += " in the datacenter " + q.datacenter
	}
	return text
}

// isHealth reports whether the answer is a service's instances.
func (q query) isHealth() bool { return q.path == healthPath || q.path == sidecarsPath }

// isDirectory reports whether the answer is names, which show what the token may see.
func (q query) isDirectory() bool {
	return q.path == namespacesPath || q.path == servicesPath || q.path == nodesPath
}

func (q query) isIntentions() bool {
	return q.path == entriesPath && q.subject == api.ServiceIntentions
}

// isOptional reports whether traffic is steered rightly without the answer, so that a failure makes nothing stale.
func (q query) isOptional() bool {
	return q.isIntentions() || q.path == nodesPath || q.path == checksPath || q.path == sidecarsPath
}

// request is one round of a query. With neither field set it is direct: Consul's servers answer it at once.
type request struct {
	// index, if set, makes it block for a later one, at most for wait.
	index uint64
	wait  time.Duration
	// cached asks the agent's cache.
	cached bool
}

// reply is an answer as it came.
type reply struct {
	body  json.RawMessage
	index uint64
	// filtered says that ACLs have removed something. Consul does not tell that
	// to a caller with no token, so masked says that they may have.
	filtered, masked bool
	// guarded says that ACLs are in use.
	guarded bool
}

// failure is why a request has no reply. It never holds the token.
type failure struct {
	status int // 0 if Consul has given none.
	text   string
}

func (f *failure) Error() string { return f.text }

func statusOf(err error) int {
	if f, ok := errors.AsType[*failure](err); ok {
		return f.status
	}
	return 0
}

// ask makes one request.
func (s *Source) ask(ctx context.Context, q query, r request) (reply, error) {
	limit := s.pace.grace
	if r.index > 0 {
		limit += r.wait + r.wait/16 // Consul adds up to a sixteenth.
	} else {
		turns := s.budget.turns(q)
		select {
		case turns <- struct{}{}:
			defer func() { <-turns }()
		case <-ctx.Done():
			return reply{}, ctx.Err()
		}
	}
	token, err := s.token()
	if err != nil {
		return reply{}, &failure{http.StatusUnauthorized, err.Error()}
	}
	options := &api.QueryOptions{Namespace: q.namespace, Datacenter: q.datacenter, Token: token, UseCache: r.cached, WaitIndex: r.index, WaitTime: r.wait}
	if q.path == checksPath {
		options.Filter = `Status != "passing"`
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var body json.RawMessage
	meta, err := s.client.Raw().Query(q.path+q.subject, &body, options.WithContext(ctx))
	if err != nil {
		return reply{}, describe(q, err, token, limit)
	}
	masked := token == "" && meta.DefaultACLPolicy == "deny"
	return reply{body, meta.LastIndex, meta.ResultsFilteredByACLs, masked, masked || token != ""}, nil
}

func describe(q query, err error, token string, limit time.Duration) error {
	var f failure
	if refusal, ok := errors.AsType[api.StatusError](err); ok {
		f.status = refusal.Code
	} else if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer in %v", limit.Round(time.Second))
	} else if outer, ok := errors.AsType[*url.Error](err); ok {
		err = outer.Err
	}
	if f.text = err.Error(); token != "" {
		f.text = strings.ReplaceAll(f.text, token, "[token]")
	}
	f.text = fmt.Sprintf("get %s: %s", q, f.text)
	return &f
}
