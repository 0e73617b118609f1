package tracing

import (
	"bytes"
	"context"
	"encoding/hex"
	"io"
	"log/slog"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"shunt/config/model"
	"shunt/l7/route"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// request takes its headers as "name:value".
func request(headers ...string) *route.Request {
	fields := new(route.Fields)
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ":")
		fields.Add(name, value)
	}
	return &route.Request{
		Method: "GET", Scheme: "http", Authority: "reviews:9080", Target: "/stars?token=secret", Protocol: "HTTP/1.1",
		Header: fields, Source: netip.MustParseAddrPort("10.0.0.7:4000"),
	}
}

// receiver is a collector for both transports.
type receiver struct {
	collectorpb.UnimplementedTraceServiceServer
	mu sync.Mutex
	// failures answer the first calls.
	failures []codes.Code
	rejects  int64
	calls    int
	// spans are by service.name.
	spans map[string][]*tracepb.Span
}

func (r *receiver) Export(_ context.Context, req *collectorpb.ExportTraceServiceRequest) (*collectorpb.ExportTraceServiceResponse, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.calls++; r.calls <= len(r.failures) {
		return nil, status.Error(r.failures[r.calls-1], "no")
	}
	for _, resource := range req.ResourceSpans {
		name := attributes(resource.Resource.Attributes)["service.name"]
		r.spans[name] = append(r.spans[name], resource.ScopeSpans[0].Spans...)
	}
	return &collectorpb.ExportTraceServiceResponse{PartialSuccess: &collectorpb.ExportTracePartialSuccess{RejectedSpans: r.rejects}}, nil
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, _ := io.ReadAll(req.Body)
	var export collectorpb.ExportTraceServiceRequest
	if req.URL.Path != "/v1/traces" || req.Header.Get("Content-Type") != "application/x-protobuf" || proto.Unmarshal(body, &export) != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	switch res, err := r.Export(req.Context(), &export); status.Code(err) {
	case codes.OK:
		body, _ = proto.Marshal(res)
		_, _ = w.Write(body)
	case codes.Unavailable:
		w.WriteHeader(http.StatusServiceUnavailable)
	default:
		w.WriteHeader(http.StatusBadRequest)
	}
}

func (r *receiver) count(service string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.spans[service])
}

func attributes(pairs []*commonpb.KeyValue) map[string]string {
	all := map[string]string{}
	for _, pair := range pairs {
		if all[pair.Key] = pair.Value.GetStringValue(); pair.Value.GetIntValue() != 0 {
			all[pair.Key] = "#" + strconv.FormatInt(pair.Value.GetIntValue(), 10)
		}
	}
	return all
}

func newTracer(t *testing.T, endpoint string) (*Tracer, *bytes.Buffer) {
	log := new(bytes.Buffer)
	tracer, err := New(Options{Endpoint: endpoint, Ratio: 1, Log: slog.New(slog.NewTextHandler(log, nil))})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { tracer.Close(t.Context()) })
	return tracer, log
}

func overEachTransport(t *testing.T, test func(t *testing.T, tracer *Tracer, r *receiver, log *bytes.Buffer)) {
	for _, scheme := range []string{"http", "https", "grpc"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			r := &receiver{spans: map[string][]*tracepb.Span{}}
			web := httptest.NewUnstartedServer(r)
			defer web.Close()
			switch scheme {
			case "http":
				web.Start()
			case "https":
				web.StartTLS()
			default:
				server := grpc.NewServer()
				collectorpb.RegisterTraceServiceServer(server, r)
				go func() { _ = server.Serve(web.Listener) }()
				defer server.Stop()
			}
			tracer, log := newTracer(t, scheme+"://"+web.Listener.Addr().String())
			if scheme == "https" {
				tracer.batcher.collector.transport.TLSClientConfig = web.Client().Transport.(*http.Transport).TLSClientConfig
			}
			test(t, tracer, r, log)
		})
	}
}

func TestSpansArriveWhole(t *testing.T) {
	overEachTransport(t, func(t *testing.T, tracer *Tracer, r *receiver, log *bytes.Buffer) {
		req := request("traceparent:00-"+traceID+"-"+callerID+"-01", "tracestate:a=b", "x-request-id:7", "user-agent:\xff"+strings.Repeat("x", 5000))
		req.Caller = model.Caller{Namespace: "shop", Labels: model.Labels{"app": "web"}}
		before := uint64(time.Now().UnixNano())
		span := tracer.Start(req, "get stars")
		span.End(Result{Status: 503, Route: "canary", Destination: "reviews", Reason: "UF", Upstream: netip.MustParseAddrPort("10.0.0.9:80"), Tries: 3})
		span.End(Result{})
		(*Span)(nil).End(Result{})
		tracer.Start(request(), "").End(Result{Status: 404, Tries: 1})
		tracer.Close(t.Context())
		if r.count("web.shop") != 1 || r.count("shunt") != 1 || r.calls != 1 || log.Len() > 0 {
			t.Fatalf("%d calls brought %v; log: %s", r.calls, r.spans, log)
		}

		got := r.spans["web.shop"][0]
		ids := hex.EncodeToString(got.TraceId) + " " + hex.EncodeToString(got.ParentSpanId) + " " + hex.EncodeToString(got.SpanId)
		if ids != traceID+" "+callerID+" "+headerOf(req).Get("x-b3-spanid") || got.TraceState != "a=b" || got.Name != "get stars" ||
			got.Kind != tracepb.Span_SPAN_KIND_CLIENT || got.Status.GetCode() != tracepb.Status_STATUS_CODE_ERROR ||
			got.StartTimeUnixNano < before || got.EndTimeUnixNano < got.StartTimeUnixNano {
			t.Errorf("the span is %v", got)
		}
		want := map[string]string{
			"http.request.method": "GET", "url.scheme": "http", "url.path": "/stars", "server.address": "reviews", "server.port": "#9080",
			"client.address": "10.0.0.7", "network.protocol.version": "1.1", "user_agent.original": "?" + strings.Repeat("x", maxText-1),
			"http.response.status_code": "#503", "http.request.resend_count": "#2", "network.peer.address": "10.0.0.9", "network.peer.port": "#80",
			"shunt.request_id": "7", "shunt.route": "canary", "shunt.destination": "reviews", "shunt.reason": "UF",
		}
		if diff := cmp.Diff(want, attributes(got.Attributes)); diff != "" {
			t.Error(diff)
		}
		if root := r.spans["shunt"][0]; root.Name != "GET" || root.ParentSpanId != nil || root.Status != nil {
			t.Errorf("the root span is %v", root)
		}
	})
}

func TestBatchesGoByThemselvesAndAreRetried(t *testing.T) {
	overEachTransport(t, func(t *testing.T, tracer *Tracer, r *receiver, _ *bytes.Buffer) {
		r.failures = []codes.Code{codes.Unavailable}
		for range maxBatch + 10 {
			tracer.Start(request(), "").End(Result{Status: 200})
		}
		for deadline := time.Now().Add(10 * time.Second); r.count("shunt") < maxBatch+10; time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("%d spans arrived", r.count("shunt"))
			}
		}
		if tracer.Close(t.Context()); r.count("shunt") != maxBatch+10 {
			t.Errorf("%d spans arrived", r.count("shunt"))
		}
	})
}

func TestARefusalIsLoggedAndNotRetried(t *testing.T) {
	overEachTransport(t, func(t *testing.T, tracer *Tracer, r *receiver, log *bytes.Buffer) {
		r.failures = []codes.Code{codes.InvalidArgument}
		tracer.Start(request(), "").End(Result{})
		if tracer.Close(t.Context()); r.calls != 1 || !strings.Contains(log.String(), "total=1 ") {
			t.Errorf("%d calls; log: %s", r.calls, log)
		}
	})
}

func TestAPartialSuccessIsLogged(t *testing.T) {
	overEachTransport(t, func(t *testing.T, tracer *Tracer, r *receiver, log *bytes.Buffer) {
		r.rejects = 1
		tracer.Start(request(), "").End(Result{})
		if tracer.Close(t.Context()); !strings.Contains(log.String(), errRejected.Error()) {
			t.Errorf("log: %s", log)
		}
	})
}

func TestAMuteCollectorHoldsUpNothing(t *testing.T) {
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer mute.Close()
	tracer, log := newTracer(t, "http://"+mute.Addr().String())
	for range 3 * maxQueued {
		tracer.Start(request(), "").End(Result{})
	}
	if tracer.batcher.overflow.Load() == 0 {
		t.Error("the queue has no bound")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	// Had Close waited for the export's own timeout, that would be the cause.
	if tracer.Close(ctx); !strings.Contains(log.String(), "spans were lost") || !strings.Contains(log.String(), context.Canceled.Error()) {
		t.Errorf("log: %s", log)
	}
}

func TestBadOptions(t *testing.T) {
	good := "http://127.0.0.1:4318"
	for _, opts := range []Options{
		{}, {Endpoint: "collector:4317"}, {Endpoint: "ftp://collector"}, {Endpoint: "grpc://collector"}, {Endpoint: "grpc://collector:1/x"},
		{Endpoint: "http://a:b@collector"}, {Endpoint: good, Ratio: 50}, {Endpoint: good, Ratio: -1}, {Endpoint: good, Ratio: math.NaN()},
	} {
		if _, err := New(opts); err == nil {
			t.Errorf("%+v was accepted", opts)
		}
	}
}
