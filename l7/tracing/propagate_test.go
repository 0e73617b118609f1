package tracing

import (
	"encoding/hex"
	"net/http"
	"strings"
	"testing"

	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"shunt/l7/route"
)

const (
	traceID  = "4bf92f3577b34da6a3ce929d0e0e4736"
	shortID  = "a3ce929d0e0e4736"
	callerID = "00f067aa0ba902b7"
)

func headerOf(req *route.Request) http.Header {
	h := http.Header{}
	for i := range req.Header.Len() {
		h.Add(req.Header.At(i))
	}
	return h
}

func TestPropagation(t *testing.T) {
	multi := func(more ...string) []string {
		return append([]string{"X-B3-TraceId:" + traceID, "X-B3-SpanId:" + callerID}, more...)
	}
	w3c := "traceparent:00-" + traceID + "-" + callerID
	for name, c := range map[string]struct {
		headers []string
		ratio   float64
		// trace is the B3 trace ID upstream, or empty for a new one.
		trace   string
		sampled bool
	}{
		"new, sampled":        {nil, 1, "", true},
		"new, dropped":        {nil, 0, "", false},
		"w3c sampled":         {[]string{w3c + "-01", "tracestate:a=b"}, 0, traceID, true},
		"w3c dropped":         {[]string{w3c + "-00"}, 1, traceID, false},
		"w3c before b3":       {[]string{w3c + "-01", "b3:" + shortID + "-" + shortID + "-0"}, 0, traceID, true},
		"w3c later version":   {[]string{"traceparent:01-" + traceID + "-" + callerID + "-01-more"}, 0, traceID, true},
		"w3c too long":        {[]string{w3c + "-01-more", "tracestate:a=b"}, 0, "", false},
		"w3c upper case":      {[]string{strings.ToUpper(w3c) + "-01"}, 0, "", false},
		"w3c zero":            {[]string{"traceparent:00-" + strings.Repeat("0", 32) + "-" + callerID + "-01"}, 0, "", false},
		"w3c twice":           {[]string{w3c + "-01", w3c + "-01"}, 0, "", false},
		"b3 single":           {[]string{"b3:" + traceID + "-" + callerID + "-1-" + shortID}, 0, traceID, true},
		"b3 single, 64 bits":  {[]string{"b3:" + shortID + "-" + callerID + "-d"}, 0, shortID, true},
		"b3 single, deferred": {[]string{"b3:" + traceID + "-" + callerID}, 1, traceID, true},
		"b3 deny alone":       {[]string{"b3:0"}, 1, "", false},
		"b3 garbage":          {[]string{"b3:x-y"}, 1, "", true},
		"b3 multi":            {multi("X-B3-Sampled:1", "X-B3-ParentSpanId:"+shortID), 0, traceID, true},
		"b3 multi, dropped":   {multi("X-B3-Sampled:0"), 1, traceID, false},
		"b3 multi, debug":     {multi("X-B3-Flags:1"), 0, traceID, true},
	} {
		t.Run(name, func(t *testing.T) {
			req := request(c.headers...)
			hadSingle := headerOf(req).Get("b3") != ""
			span := (&Tracer{ratio: c.ratio}).Start(req, "x")
			h := headerOf(req)
			for name, values := range h {
				if len(values) > 1 {
					t.Errorf("%s is %q", name, values)
				}
			}
			got := trace.SpanContextFromContext(propagation.TraceContext{}.Extract(t.Context(), propagation.HeaderCarrier(h)))
			if !got.IsValid() || got.IsSampled() != c.sampled || (span != nil) != c.sampled {
				t.Fatalf("span %v, headers %v", span != nil, h)
			}
			b3Trace, b3Span := h.Get("x-b3-traceid"), h.Get("x-b3-spanid")
			if b3Trace == "" || !strings.HasSuffix(got.TraceID().String(), b3Trace) || b3Span != got.SpanID().String() ||
				(h.Get("x-b3-sampled") == "1" || h.Get("x-b3-flags") == "1") != c.sampled ||
				strings.HasPrefix(h.Get("b3"), b3Trace+"-"+b3Span+"-") != hadSingle {
				t.Errorf("W3C and B3 disagree: %v", h)
			}
			if c.trace != "" && b3Trace != c.trace || c.trace == "" && b3Trace == traceID {
				t.Errorf("the trace is %s, want %q", b3Trace, c.trace)
			}
			continued := c.trace != ""
			if (b3Span == callerID) != (continued && !c.sampled) || (h.Get("x-b3-parentspanid") == callerID) != (continued && c.sampled) {
				t.Errorf("wrong parent: %v", h)
			}
			if (h.Get("tracestate") != "") != (name == "w3c sampled") {
				t.Errorf("tracestate is %q", h.Get("tracestate"))
			}
		})
	}
}

func TestRatio(t *testing.T) {
	tracer, count := &Tracer{ratio: 0.25}, 0
	for range 4000 {
		if tracer.Start(request(), "") != nil {
			count++
		}
	}
	if count < 830 || count > 1170 {
		t.Errorf("%d of 4000 were sampled, want about 1000", count)
	}
}

func FuzzHeaders(f *testing.F) {
	f.Add("00-"+traceID+"-"+callerID+"-03", shortID+"-"+callerID+"-1")
	f.Add("", "-")
	f.Fuzz(func(t *testing.T, traceparent, b3 string) {
		req := request("traceparent:"+traceparent, "b3:"+b3)
		(&Tracer{ratio: 1}).Start(req, "")
		if c := extract(req); !c.w3c || hex.EncodeToString(c.span[:]) != headerOf(req).Get("x-b3-spanid") {
			t.Errorf("the upstream gets %v", headerOf(req))
		}
	})
}
