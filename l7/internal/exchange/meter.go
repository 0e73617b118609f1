package exchange

import (
	"time"

	"shunt/internal/meter"
	"shunt/l7/internal/message"
)

// The bytes of a head's first and last lines, beside the method, the target and the host.
const (
	requestFrame  = len("  HTTP/1.1\r\nhost: \r\n\r\n")
	responseFrame = len("HTTP/1.1 200 OK\r\n\r\n")
)

// metered is what Istio's metrics need to know of an exchange, beside its outcome.
type metered struct {
	link  meter.Link
	head  int32
	flags meter.Flags
}

// sizeOf is that of header lines in HTTP/1.1.
func sizeOf(h message.Header) (size int) {
	for i := range h {
		size += len(h[i].Name) + len(": \r\n") + len(h[i].Value)
	}
	return size
}

// measureHead comes before the request is changed.
func (x *exchange) measureHead() {
	if r := x.request; x.conn.Tap != nil {
		x.metered.head = int32(requestFrame + len(r.Method) + len(r.Target) + len(r.Authority) + sizeOf(r.Fields))
	}
}

// notePick comes while the endpoint is sure to be one of its cluster's.
func (x *exchange) notePick() {
	if tap := x.conn.Tap; tap != nil {
		x.metered.link = tap.To(x.leg.cluster.Spec(), x.endpoint.Address)
	}
}

func (x *exchange) count(tap *meter.Tap, took time.Duration) {
	link := x.metered.link
	switch {
	case link != (meter.Link{}):
	case x.leg.cluster != nil:
		link = tap.To(x.leg.cluster.Spec(), x.endpoint.Address)
	default:
		link = tap.ToHost(x.leg.stats.Service)
	}
	o := meter.Outcome{Code: uint16(x.outcome.Status), Flags: x.metered.flags | meter.FlagsOf(x.outcome.Reason)}
	if x.grpc {
		status, stated := message.ParseLength(x.grpcStatus)
		if !stated {
			status = int64(grpcCode(x.outcome.Status))
		}
		o = meter.GRPCOutcome(o.Code, status, o.Flags)
	}
	sent := x.sent
	if o.Code != 0 {
		sent += int64(responseFrame + sizeOf(x.response.Fields))
	}
	tap.Request(link.Proved(x.conn.Own.Identity, x.want.Server), o, took, int64(x.metered.head)+x.received, sent)
}
