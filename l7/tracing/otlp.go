package tracing

import (
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"shunt/config/model"
	"shunt/l7/route"
)

// Field numbers and values from opentelemetry/proto, each named for its message.
const (
	requestResourceSpans                       = 1
	resourceSpansResource, resourceSpansScopes = 1, 2
	resourceAttributes                         = 1
	scopeSpansScope, scopeSpansSpans           = 1, 2
	scopeName                                  = 1
	pairKey, pairValue                         = 1, 2
	valueString, valueInt                      = 1, 3
	statusCode                                 = 3
	responsePartialSuccess, partialRejected    = 1, 1

	spanTraceID, spanID, spanTraceState, spanParentID = 1, 2, 3, 4
	spanName, spanKind, spanStart, spanEnd            = 5, 6, 7, 8
	spanAttributes, spanStatus                        = 9, 15

	kindClient, codeError = 3, 2
)

// maxText and maxTraceState bound what a request can put into a span.
const maxText, maxTraceState = 256, 512

// service is the resource that a span belongs to. The zero value is shunt itself.
type service struct{ app, namespace string }

func serviceOf(caller model.Caller) service {
	if app := caller.Labels["app"]; app != "" {
		return service{app, caller.Namespace}
	}
	return service{}
}

// message is a protobuf message in the making.
type message []byte

func (m message) bytes(field protowire.Number, value []byte) message {
	return protowire.AppendBytes(protowire.AppendTag(m, field, protowire.BytesType), value)
}

// nested begins a field whose size bytes are to follow.
func (m message) nested(field protowire.Number, size int) message {
	return protowire.AppendVarint(protowire.AppendTag(m, field, protowire.BytesType), uint64(size))
}

func (m message) text(field protowire.Number, value string) message {
	return append(m.nested(field, len(value)), value...)
}

func (m message) number(field protowire.Number, value uint64) message {
	return protowire.AppendVarint(protowire.AppendTag(m, field, protowire.VarintType), value)
}

func (m message) time(field protowire.Number, t time.Time) message {
	return protowire.AppendFixed64(protowire.AppendTag(m, field, protowire.Fixed64Type), uint64(t.UnixNano()))
}

// sizeOfField is that of a nested field whose number is below 16.
func sizeOfField(size int) int { return 1 + protowire.SizeBytes(size) }

// pair begins a KeyValue whose AnyValue of size bytes is to follow.
func (m message) pair(field protowire.Number, key string, size int) message {
	return m.nested(field, sizeOfField(len(key))+sizeOfField(size)).text(pairKey, key).nested(pairValue, size)
}

func (m message) textPair(field protowire.Number, key, value string) message {
	if value = clean(value); value == "" {
		return m
	}
	return m.pair(field, key, sizeOfField(len(value))).text(valueString, value)
}

func (m message) attribute(key, value string) message { return m.textPair(spanAttributes, key, value) }

func (m message) intAttribute(key string, value int) message {
	if value <= 0 {
		return m
	}
	return m.pair(spanAttributes, key, 1+protowire.SizeVarint(uint64(value))).number(valueInt, uint64(value))
}

// clean shortens text and mends its UTF-8, for want of which a collector would refuse the whole batch.
func clean(text string) string { return strings.ToValidUTF8(text[:min(len(text), maxText)], "?") }

func encodeStart(req *route.Request, name string, own, parent spanContext, start time.Time) []byte {
	m := make(message, 0, 768).bytes(spanTraceID, own.trace[:]).bytes(spanID, own.span[:])
	if parent.isValid() {
		m = m.bytes(spanParentID, parent.span[:])
	}
	if state, ok := req.Get("tracestate"); ok && parent.w3c && len(state) <= maxTraceState {
		m = m.text(spanTraceState, strings.ToValidUTF8(state, "?"))
	}
	host, port := req.Authority, int(req.Destination.Port())
	if strings.Contains(host, ":") {
		if h, p, err := net.SplitHostPort(host); err == nil {
			host = h
			port, _ = strconv.Atoi(p)
		}
	}
	if req.Source.IsValid() {
		m = m.attribute("client.address", req.Source.Addr().Unmap().String())
	}
	requestID, _ := req.Get("x-request-id")
	agent, _ := req.Get("user-agent")
	return m.text(spanName, clean(name)).number(spanKind, kindClient).time(spanStart, start).
		attribute("http.request.method", req.Method).
		attribute("url.scheme", req.Scheme).
		attribute("url.path", req.Path()). // The query may hold secrets.
		attribute("server.address", host).
		intAttribute("server.port", port).
		attribute("network.protocol.version", strings.TrimPrefix(req.Protocol, "HTTP/")).
		attribute("user_agent.original", agent).
		attribute("shunt.request_id", requestID)
}

func encodeEnd(m message, result Result, end time.Time) []byte {
	m = m.time(spanEnd, end).
		intAttribute("http.response.status_code", result.Status).
		intAttribute("http.request.resend_count", result.Tries-1).
		attribute("shunt.route", result.Route).
		attribute("shunt.destination", result.Destination).
		attribute("shunt.reason", result.Reason)
	if result.Upstream.IsValid() {
		m = m.attribute("network.peer.address", result.Upstream.Addr().Unmap().String()).
			intAttribute("network.peer.port", int(result.Upstream.Port()))
	}
	if result.Status == 0 || result.Status >= http.StatusInternalServerError {
		m = m.nested(spanStatus, 2).number(statusCode, codeError)
	}
	return m
}

// appendRequest appends an ExportTraceServiceRequest.
func appendRequest(m message, spans []finished) message {
	scopes := map[service]message{}
	for _, span := range spans {
		scope := scopes[span.service]
		if scope == nil {
			scope = scope.bytes(scopeSpansScope, message{}.text(scopeName, "shunt"))
		}
		scopes[span.service] = scope.bytes(scopeSpansSpans, span.encoded)
	}
	for service, scope := range scopes {
		resource := service.resource()
		m = m.nested(requestResourceSpans, sizeOfField(len(resource))+sizeOfField(len(scope))).
			bytes(resourceSpansResource, resource).bytes(resourceSpansScopes, scope)
	}
	return m
}

func (s service) resource() message {
	name := s.app
	if name == "" {
		name = "shunt"
	} else if s.namespace != "" {
		name += "." + s.namespace
	}
	return message{}.textPair(resourceAttributes, "service.name", name).textPair(resourceAttributes, "service.namespace", s.namespace)
}

// rejectedIn returns how many spans an ExportTraceServiceResponse says were refused.
func rejectedIn(response []byte) uint64 {
	partial, _ := protowire.ConsumeBytes(find(response, responsePartialSuccess, protowire.BytesType))
	rejected, _ := protowire.ConsumeVarint(find(partial, partialRejected, protowire.VarintType))
	return rejected
}

// find returns the bytes from a field's value on, or nil.
func find(m []byte, field protowire.Number, kind protowire.Type) []byte {
	for {
		f, k, size := protowire.ConsumeField(m)
		if size < 0 {
			return nil
		}
		if f == field && k == kind {
			return m[protowire.SizeTag(f):]
		}
		m = m[size:]
	}
}
