// Package inspect reports on a plan: what would become of a request, and which
// services, routes and endpoints there are. It does no I/O, so files and a live daemon get the same answers.
package inspect

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"shunt/config/model"
	"shunt/l7/route"
)

// Question describes a request or a connection.
type Question struct {
	// Scheme is http, https, tls, tcp or udp. Empty means whatever the port expects.
	Scheme string
	Host   string
	Port   uint16
	// Authority is the Host header, and Path includes the query.
	Method, Authority, Path string
	Headers                 route.Fields
	SNI                     string
	Caller                  model.Caller
	// Address, if valid, is what Host resolves to.
	Address netip.Addr
	// Sources are the caller's addresses. The first of the destination's family counts.
	Sources    []netip.Addr
	SourcePort uint16
	// Gateway says that the connection arrives at a port that the daemon has open.
	Gateway bool
	// Cgroups are the ids of the caller's, if it is a workload of the daemon.
	Cgroups []uint64
}

// ParseTarget reads a URL or HOST:PORT.
func ParseTarget(target string) (Question, error) {
	scheme, rest, isURL := strings.Cut(target, "://")
	if !isURL || strings.ContainsAny(scheme, "/?") {
		scheme, rest = "", target
	}
	// The path stays as it was typed, since rules see it so.
	rest, _, _ = strings.Cut(rest, "#")
	q := Question{Scheme: strings.ToLower(scheme), Authority: rest, Path: "/"}
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		q.Authority, q.Path, q.Scheme = rest[:i], "/"+strings.TrimPrefix(rest[i:], "/"), cmp.Or(q.Scheme, "http")
	}
	u, err := url.Parse("//" + q.Authority)
	if err != nil || u.Hostname() == "" || strings.Contains(u.Hostname(), ":") && u.Host[0] != '[' {
		return q, fmt.Errorf("%q is not a URL or HOST:PORT; an IPv6 address goes in brackets", target)
	}
	usual, known := map[string]string{"": "80", "http": "80", "https": "443", "tls": "443", "tcp": "", "udp": ""}[q.Scheme]
	if !known {
		return q, fmt.Errorf("unknown scheme %q: want http, https, tls, tcp or udp", scheme)
	}
	port, err := strconv.ParseUint(cmp.Or(u.Port(), usual), 10, 16)
	if err != nil || port == 0 {
		return q, fmt.Errorf("%q needs a port from 1 to 65535", target)
	}
	q.Authority, q.Host, q.Port = u.Host, strings.ToLower(strings.TrimSuffix(u.Hostname(), ".")), uint16(port)
	if _, err := netip.ParseAddr(q.Host); err != nil && q.speaksTLS() {
		q.SNI = q.Host
	}
	return q, nil
}

// AddHeader reads "Name: value".
func (q *Question) AddHeader(line string) error {
	name, value, ok := strings.Cut(line, ":")
	switch value = strings.Trim(value, " \t"); {
	case !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value):
		return errors.New(`want "Name: value"`)
	case strings.EqualFold(name, "host"):
		q.Authority = value
	default:
		q.Headers.Add(name, value)
	}
	return nil
}

func (q *Question) speaksTLS() bool { return q.Scheme == "https" || q.Scheme == "tls" }

func (q *Question) speaksHTTP() bool { return q.Scheme == "http" || q.Scheme == "https" }

func (q *Question) transport() model.Transport {
	if q.Scheme == "udp" {
		return model.UDP
	}
	return model.TCP
}
