package exchange

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/message"
	"shunt/l7/route"
)

const (
	envoyPrefix = "x-envoy-"
	uuidLength  = 36
)

// asked is what a request's x-envoy-* headers ask of its own handling.
type asked struct {
	timeout, tryTimeout, retryOn, retryGRPCOn, maxRetries, statuses string
	quietTimeout                                                    bool
}

// take reports whether a header, named without its prefix, must not be forwarded.
func (a *asked) take(name, value string, external bool) bool {
	switch strings.ToLower(name) {
	case "upstream-rq-timeout-ms":
		a.timeout = value
	case "upstream-rq-per-try-timeout-ms":
		a.tryTimeout = value
	case "upstream-rq-timeout-alt-response":
		a.quietTimeout = true
	case "retry-on":
		a.retryOn = value
	case "retry-grpc-on":
		a.retryGRPCOn = value
	case "max-retries":
		a.maxRetries = value
	case "retriable-status-codes":
		a.statuses = value
	case "internal", "expected-rq-timeout-ms", "retriable-header-names", "hedge-on-per-try-timeout", "upstream-alt-stat-name", "force-trace", "ip-tags":
	case "external-address", "original-path", "decorator-operation", "downstream-service-cluster", "downstream-service-node":
		return external
	default:
		return false
	}
	return true
}

// identify fills in who is asking and for which table, and sets the headers that rules may go on to match.
func (x *exchange) identify(server *plan.HTTPServer) {
	req, c, options := x.request, x.conn, &server.Options
	req.Caller, req.Source, req.Peer, req.Destination, req.ServerName = c.Facts.Caller, c.Facts.Source, *c.Peer, c.Facts.Destination, c.Facts.SNI
	if req.Authority == "" {
		req.Authority = c.Facts.Destination.String()
	}
	x.authority, x.target, x.internal = req.Authority, req.Target, route.IsInternal(options, &req.Request)
	req.Authority = route.CleanHost(options, &req.Request)
	if x.table = server.Table(req.Caller, req.Authority); x.table != nil && x.table.Unnamed {
		x.unnamed = true
		x.grpc, req.Scheme = isGRPC(message.Get(req.Fields, "content-type")), cmp.Or(req.Scheme, "http")
		return
	}
	x.countsAttempts = options.AttemptCount
	fromOutside := options.Edge && !x.internal

	var forwardedProto string
	var hasID bool
	kept := req.Fields[:0]
	for _, f := range req.Fields {
		keep := true
		switch name := f.Name; {
		case name[0]|0x20 != 'x':
			x.grpc = x.grpc || message.Is(name, "content-type") && isGRPC(f.Value)
		case message.Is(name, "x-request-id"):
			keep = !fromOutside || options.NoRequestID || options.KeepRequestID
			hasID = keep
		case message.Is(name, "x-forwarded-proto"):
			if options.Edge {
				f.Value = strings.ToLower(f.Value)
			}
			if keep = route.BelievesScheme(options) && f.Value != "" && options.Scheme == ""; keep {
				forwardedProto = f.Value
			}
		case message.Is(name, "x-envoy-attempt-count"):
			keep = !options.AttemptCount
		case len(name) > len(envoyPrefix) && message.Is(name[:len(envoyPrefix)], envoyPrefix):
			keep = !x.asked.take(name[len(envoyPrefix):], f.Value, fromOutside)
		}
		if keep {
			kept = append(kept, f)
		}
	}
	req.Fields = kept

	scheme := "http"
	if options.Scheme != "" {
		scheme, req.Scheme = options.Scheme, ""
	} else if c.Secure {
		scheme = "https"
	}
	switch forwardedProto {
	case "":
		req.Fields.Add("x-forwarded-proto", scheme)
	case "http", "https":
		scheme = forwardedProto
	}
	if req.Scheme == "" || options.Edge {
		req.Scheme = scheme
	}
	if !hasID && !options.NoRequestID {
		req.Fields.Add("x-request-id", x.newRequestID())
	}
	if options.Edge {
		x.findClient(options, fromOutside)
	}
	if x.internal {
		req.Fields.Add("x-envoy-internal", "true")
		return
	}
	for _, name := range options.InternalOnlyHeaders {
		req.Fields.Del(name)
	}
}

func isGRPC(contentType string) bool {
	rest, ok := strings.CutPrefix(contentType, "application/grpc")
	return ok && (rest == "" || rest[0] == '+' || rest[0] == ';')
}

// findClient settles an edge's Source, which hashes, rate limits, header values and records then use.
func (x *exchange) findClient(options *model.HTTPOptions, external bool) {
	req := x.request
	peer := req.Source.Addr().Unmap().String()
	client := peer
	before, _ := req.Get("x-forwarded-for")
	if addr, ok := route.ForwardedClient(before, options.TrustedProxies); ok {
		req.Source, client = netip.AddrPortFrom(addr, 0), addr.String()
	}
	if external {
		req.Fields.Add("x-envoy-external-address", client)
	}
	if options.NoForwardedFor {
		return
	}
	if before != "" {
		peer = before + "," + peer
	}
	req.Fields.Del("x-forwarded-for")
	req.Fields.Add("x-forwarded-for", peer)
}

// newRequestID returns a version 4 UUID.
func (x *exchange) newRequestID() string {
	var id [16]byte
	binary.LittleEndian.PutUint64(id[:], rand.Uint64())
	binary.LittleEndian.PutUint64(id[8:], rand.Uint64())
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	text := x.scratch.id[:0]
	for _, group := range [...][]byte{id[:4], id[4:6], id[6:8], id[8:10], id[10:]} {
		text = append(hex.AppendEncode(text, group), '-')
	}
	return unsafe.String(&text[0], uuidLength)
}

// milliseconds returns a view of room.
func milliseconds(room []byte, d time.Duration) string {
	text := strconv.AppendInt(room, d.Milliseconds(), 10)
	return unsafe.String(&text[0], len(text))
}

// markTry sets the headers that differ from try to try, after those that all tries have.
func (x *exchange) markTry(common int) {
	req := x.request
	if req.Fields = req.Fields[:common]; x.countsAttempts {
		req.Fields.Add("x-envoy-attempt-count", strconv.Itoa(x.tries))
	}
	expected := x.policy.tryTimeout
	if expected == 0 && x.tries > 1 {
		expected = x.watch.timeLeft()
	}
	if expected == 0 {
		expected = x.policy.timeout
	}
	if expected > 0 {
		req.Fields.Add("x-envoy-expected-rq-timeout-ms", milliseconds(x.scratch.expected[:0], max(expected, time.Millisecond)))
	}
	if x.policy.autoAuthority {
		req.SetAuthority(x.endpoint.Hostname)
	}
}

// decorate makes the changes that the route asks of any answer.
func (x *exchange) decorate() {
	if x.hasQuota {
		x.addQuota()
	}
	if x.route == nil {
		return
	}
	h := &x.response.Fields
	for _, cookie := range x.affinity.SetCookies {
		h.Add("set-cookie", cookie)
	}
	x.facts.Status, x.facts.Upstream = x.response.Status, x.endpoint.Address
	route.Respond(h, &x.request.Request, x.route, x.destination, &x.facts)
	route.AddCORS(x.route.Rule.CORS, x.origin, h)
}
