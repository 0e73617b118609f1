// Package route picks the route of an HTTP request and works out what the
// route does to it: destination, rewrites, redirects, headers, CORS and hash key.
//
// It does no I/O, so live traffic and Explain share it. It keeps no string of a
// request, takes no lock, and allocates only to build a value that is new.
package route

import (
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
)

// Header is the header lines of a message, in order. Names may be in any case.
type Header interface {
	Len() int
	At(i int) (name, value string)
	// Add appends a line.
	Add(name, value string)
	// Del removes every line with the name, in whatever case.
	Del(name string)
}

// Field is one header line.
type Field struct{ Name, Value string }

// Fields is a Header of plain values.
type Fields []Field

// Len counts the lines.
func (f *Fields) Len() int { return len(*f) }

// At returns line i.
func (f *Fields) At(i int) (name, value string) { return (*f)[i].Name, (*f)[i].Value }

// Add appends a line.
func (f *Fields) Add(name, value string) { *f = append(*f, Field{name, value}) }

// Del removes every line with the name.
func (f *Fields) Del(name string) {
	*f = slices.DeleteFunc(*f, func(field Field) bool { return sameName(field.Name, name) })
}

// Request is what rules can see of a request.
type Request struct {
	Method, Scheme, Authority string
	// Target is the path and the query.
	Target string
	// Protocol is the client's, such as "HTTP/1.1".
	Protocol string
	// Header is never nil. A Host line in it is not read.
	Header Header

	Caller model.Caller
	// Source is the client, and Destination the address that it dialled.
	Source, Destination netip.AddrPort
	ServerName          string
	// Peer is the other end of the socket, if that is a load balancer which has named Source.
	Peer netip.AddrPort
	// Claims is nil unless the request has a valid token.
	Claims Claims
}

// Path returns the target without its query.
func (r *Request) Path() string {
	path, _ := splitTarget(r.Target)
	return path
}

// Get returns a header or pseudo-header, whose name must be in lower case.
// Repeated lines are joined.
func (r *Request) Get(name string) (value string, present bool) {
	switch name {
	case ":method":
		return r.Method, true
	case ":scheme":
		return r.Scheme, true
	case ":authority", "host":
		return r.Authority, true
	case ":path":
		return r.Target, true
	}
	return joined(r.Header, name)
}

// Holds reports whether the request meets all of the conditions.
func (r *Request) Holds(conditions []model.HeaderMatch) bool { return r.failing(conditions) < 0 }

// HoldsAny reports whether the request meets one of the conditions.
func (r *Request) HoldsAny(conditions []model.HeaderMatch) bool {
	for i := range conditions {
		if r.meets(&conditions[i]) {
			return true
		}
	}
	return false
}

// failing returns the index of the first condition that does not hold, or -1.
func (r *Request) failing(conditions []model.HeaderMatch) int {
	for i := range conditions {
		if !r.meets(&conditions[i]) {
			return i
		}
	}
	return -1
}

// HoldsQuery reports whether the request's query meets all of the conditions.
func (r *Request) HoldsQuery(conditions []model.QueryMatch) bool {
	return r.failingQuery(conditions) < 0
}

func (r *Request) failingQuery(conditions []model.QueryMatch) int {
	for i := range conditions {
		m := &conditions[i]
		if value, present := r.Parameter(m.Name); present == m.Absent || present && !m.Matches(value) {
			return i
		}
	}
	return -1
}

// Parameter returns the first value of a query parameter, not decoded.
func (r *Request) Parameter(name string) (value string, present bool) {
	_, query, _ := strings.Cut(r.Target, "?")
	for pair := range strings.SplitSeq(query, "&") {
		if key, value, _ := strings.Cut(pair, "="); key == name && pair != "" {
			return value, true
		}
	}
	return "", false
}

// cookie returns the first value of a cookie, without its quotes.
func (r *Request) cookie(name string) (value string, present bool) {
	for i := range r.Header.Len() {
		header, line := r.Header.At(i)
		if !sameName(header, "cookie") {
			continue
		}
		for pair := range strings.SplitSeq(line, ";") {
			if key, value, _ := strings.Cut(strings.TrimSpace(pair), "="); key == name {
				return strings.Trim(value, `"`), true
			}
		}
	}
	return "", false
}

// splitTarget cuts before the "?", which the query keeps.
func splitTarget(target string) (path, query string) {
	if i := strings.IndexByte(target, '?'); i >= 0 {
		return target[:i], target[i:]
	}
	return target, ""
}

func joined(h Header, name string) (value string, present bool) {
	var all []byte
	for i := range h.Len() {
		key, line := h.At(i)
		switch {
		case !sameName(key, name):
		case !present:
			value, present = line, true
		default:
			if all == nil {
				all = append(all, value...)
			}
			if name == "cookie" { // HTTP/2 clients split the one line that HTTP/1.1 has.
				all = append(all, "; "...)
			} else {
				all = append(all, ',')
			}
			all = append(all, line...)
		}
	}
	if all != nil {
		return string(all), true
	}
	return value, present
}

func sameName(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }

func set(h Header, name, value string) {
	h.Del(name)
	h.Add(name, value)
}
