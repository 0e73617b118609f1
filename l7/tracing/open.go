package tracing

import "time"

// Open is a span that has not ended, on its way to another process.
type Open struct {
	App       string    `json:"app,omitempty"`
	Namespace string    `json:"namespace,omitempty"`
	Start     time.Time `json:"start"`
	// Fields are those of an OTLP Span that are known at its start.
	Fields []byte `json:"fields"`
}

// Open returns nil for a nil Span. Only one of the two processes may end the span.
func (s *Span) Open() *Open {
	if s == nil {
		return nil
	}
	return &Open{App: s.service.app, Namespace: s.service.namespace, Start: s.start, Fields: s.encoded}
}

// Resume returns a span that another process began, or nil if either is nil.
func (t *Tracer) Resume(o *Open) *Span {
	if t == nil || o == nil {
		return nil
	}
	return &Span{batcher: t.batcher, service: service{o.App, o.Namespace}, start: o.Start, encoded: o.Fields}
}
