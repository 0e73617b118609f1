// Package tracing records a span for each sampled request and exports it over OTLP.
//
// It writes OTLP itself. Linking the OpenTelemetry SDK and its exporters costs
// 5 MB of resident memory, even with tracing off.
package tracing

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"shunt/l7/route"
)

// Options configure a Tracer.
type Options struct {
	// Endpoint is http(s)://host:port for OTLP/HTTP, or grpc://host:port for OTLP/gRPC without TLS.
	Endpoint string
	// Ratio is the share of new traces that are sampled, from 0 to 1. A caller's decision is kept.
	Ratio float64
	Log   *slog.Logger
}

// Tracer starts spans and exports them. It is safe for concurrent use.
type Tracer struct {
	ratio   float64
	batcher *batcher
}

// New returns a Tracer. It connects when it first has spans to send.
func New(opts Options) (*Tracer, error) {
	if !(opts.Ratio >= 0 && opts.Ratio <= 1) {
		return nil, fmt.Errorf("the trace ratio is %v; it must be from 0 to 1", opts.Ratio)
	}
	collector, err := newCollector(opts.Endpoint)
	if err != nil {
		return nil, err
	}
	return &Tracer{ratio: opts.Ratio, batcher: startBatcher(collector, cmp.Or(opts.Log, slog.Default()))}, nil
}

// Span is a request in flight. It keeps no string of the request.
type Span struct {
	batcher *batcher
	service service
	start   time.Time
	// encoded holds the fields of an OTLP Span that are known at its start.
	encoded []byte
}

// Result is how a request ended. Fields that are zero are left out of the span.
type Result struct {
	// Status is 0 if no response was sent.
	Status                     int
	Route, Destination, Reason string
	Upstream                   netip.AddrPort
	Tries                      int
}

// Start continues the request's trace or begins one, and rewrites its trace
// headers for the upstream. It returns nil if the trace is not sampled.
// A span with no name is named for the method.
func (t *Tracer) Start(req *route.Request, name string) *Span {
	parent := extract(req)
	own := parent
	if own.decision == undecided {
		if own.decision = dropped; rand.Float64() < t.ratio {
			own.decision = sampled
		}
	}
	if !parent.isValid() {
		fill(own.trace[:8])
		fill(own.trace[8:])
	}
	// A span that is not recorded must not become anyone's parent.
	if own.decision != dropped || !parent.isValid() {
		fill(own.span[:])
	}
	var span *Span
	if own.decision != dropped {
		span = &Span{batcher: t.batcher, service: serviceOf(req.Caller), start: time.Now()}
		span.encoded = encodeStart(req, cmp.Or(name, req.Method), own, parent, span.start)
	}
	inject(req, own, parent)
	return span
}

// End queues the span for export, or drops it if the queue is full. It does nothing on a nil or ended Span.
func (s *Span) End(result Result) {
	if s == nil || s.encoded == nil {
		return
	}
	end := s.start.Add(time.Since(s.start)) // Monotonic.
	s.batcher.add(finished{s.service, encodeEnd(s.encoded, result, end)})
	s.encoded = nil
}

// Close exports the spans that have ended, for as long as ctx allows.
func (t *Tracer) Close(ctx context.Context) { t.batcher.close(ctx) }
