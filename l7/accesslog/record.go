// Package accesslog tells those who listen about each request and relayed connection.
package accesslog

import (
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
)

// Record is one request, or one connection that is not served as HTTP.
type Record struct {
	Time     time.Time `json:"time"`
	Protocol string    `json:"protocol"`
	Method   string    `json:"method,omitempty"`
	// Host is the request's authority, or the server name of TLS.
	Host string `json:"host,omitempty"`
	// Path is as the client sent it, less the query, which may hold secrets.
	Path       string `json:"path,omitempty"`
	Status     int    `json:"status,omitempty"`
	GRPCStatus string `json:"grpcStatus,omitempty"`
	// Verdict is set for what the kernel decided.
	Verdict string `json:"verdict,omitempty"`
	// Reason is why the proxy answered or cut the exchange short, and Detail the error behind that.
	Reason string `json:"reason,omitempty"`
	Detail string `json:"detail,omitempty"`

	// Policy has admitted or refused it, and Audit has asked for this report. DryRun says what a policy on dry run would have done.
	Policy string `json:"policy,omitempty"`
	Audit  string `json:"audit,omitempty"`
	DryRun string `json:"dryRun,omitempty"`
	// Identity is that of the caller's certificate, and Principal that of its token.
	Identity  string `json:"identity,omitempty"`
	Principal string `json:"principal,omitempty"`
	// MutualTLS says that it came or went through a tunnel, whose server has proved ServerIdentity.
	MutualTLS      bool   `json:"mutualTLS,omitempty"`
	ServerIdentity string `json:"serverIdentity,omitempty"`
	// Inbound says that it was served at its destination, the workload Callee.
	Inbound bool          `json:"inbound,omitempty"`
	Callee  *model.Caller `json:"callee,omitempty"`

	Service     string         `json:"service,omitempty"`
	Route       string         `json:"route,omitempty"`
	Destination string         `json:"destination,omitempty"`
	Upstream    netip.AddrPort `json:"upstream,omitzero"`
	Tries       int            `json:"tries,omitempty"`

	Milliseconds  float64 `json:"milliseconds"`
	ReceivedBytes int64   `json:"receivedBytes"`
	SentBytes     int64   `json:"sentBytes"`

	Caller    model.Caller      `json:"caller"`
	Source    netip.AddrPort    `json:"source,omitzero"`
	Dialled   netip.AddrPort    `json:"dialled,omitzero"`
	RequestID string            `json:"requestID,omitempty"`
	UserAgent string            `json:"userAgent,omitempty"`
	Opaque    map[string]string `json:"opaque,omitempty"`
}

// AppendText appends one line of key=value pairs. A value is quoted unless it is plain.
func (r *Record) AppendText(b []byte) []byte {
	b = r.Time.UTC().AppendFormat(b, "2006-01-02T15:04:05.000Z")
	word := func(text string) {
		if strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c > '~' || c == '"' || c == '=' || c == '\\' }) {
			b = strconv.AppendQuoteToASCII(b, text)
		} else {
			b = append(b, text...)
		}
	}
	pair := func(key, value string) {
		if value != "" {
			b = append(b, ' ')
			word(key)
			b = append(b, '=')
			word(value)
		}
	}
	number := func(key string, n int64) {
		if n != 0 {
			pair(key, strconv.FormatInt(n, 10))
		}
	}
	address := func(key string, a netip.AddrPort) {
		if a.IsValid() {
			pair(key, a.String())
		}
	}
	pair("protocol", r.Protocol)
	pair("method", r.Method)
	pair("host", r.Host)
	pair("path", r.Path)
	number("status", int64(r.Status))
	pair("grpc_status", r.GRPCStatus)
	pair("verdict", r.Verdict)
	pair("reason", r.Reason)
	pair("detail", r.Detail)
	pair("policy", r.Policy)
	pair("audit", r.Audit)
	pair("dry_run", r.DryRun)
	pair("identity", r.Identity)
	pair("server_identity", r.ServerIdentity)
	pair("principal", r.Principal)
	pair("service", r.Service)
	pair("route", r.Route)
	pair("destination", r.Destination)
	address("upstream", r.Upstream)
	number("tries", int64(r.Tries))
	pair("ms", strconv.FormatFloat(r.Milliseconds, 'f', 3, 64))
	number("received", r.ReceivedBytes)
	number("sent", r.SentBytes)
	pair("namespace", r.Caller.Namespace)
	pair("labels", r.Caller.Labels.String())
	if r.Callee != nil {
		pair("callee_namespace", r.Callee.Namespace)
		pair("callee_labels", r.Callee.Labels.String())
	}
	address("source", r.Source)
	address("dialled", r.Dialled)
	pair("request_id", r.RequestID)
	pair("user_agent", r.UserAgent)
	for _, key := range slices.Sorted(maps.Keys(r.Opaque)) {
		pair("opaque."+key, r.Opaque[key])
	}
	return append(b, '\n')
}

// Hub hands records to its listeners. The zero value has none.
type Hub struct {
	mu        sync.Mutex
	listeners atomic.Pointer[[]*func(*Record)]
}

// Listen has f called for each record until stop is. It must not block, or change the record.
func (h *Hub) Listen(f func(*Record)) (stop func()) {
	h.change(func(all []*func(*Record)) []*func(*Record) { return append(all, &f) })
	return func() {
		h.change(func(all []*func(*Record)) []*func(*Record) {
			return slices.DeleteFunc(all, func(other *func(*Record)) bool { return other == &f })
		})
	}
}

func (h *Hub) change(edit func([]*func(*Record)) []*func(*Record)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var all []*func(*Record)
	if old := h.listeners.Load(); old != nil {
		all = slices.Clone(*old)
	}
	if all = edit(all); len(all) == 0 {
		h.listeners.Store(nil)
	} else {
		h.listeners.Store(&all)
	}
}

// Active reports whether a record would reach anyone.
func (h *Hub) Active() bool { return h.listeners.Load() != nil }

// Publish hands a record over for good.
func (h *Hub) Publish(r *Record) {
	if all := h.listeners.Load(); all != nil {
		for _, f := range *all {
			(*f)(r)
		}
	}
}
