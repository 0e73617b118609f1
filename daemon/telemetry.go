package daemon

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"shunt/internal/fair"
	"shunt/internal/meter"
	"shunt/internal/rundir"
	"shunt/l7"
	"shunt/l7/accesslog"
	"shunt/l7/tracing"
)

// flushPatience bounds the wait for the last log lines and spans.
const flushPatience = 2 * time.Second

// telemetry is the access log and the tracer, either of which may be off.
type telemetry struct {
	opts   *Options
	file   atomic.Pointer[os.File]
	log    *accesslog.Writer
	tracer *tracing.Tracer
}

func newTelemetry(opts *Options) (t *telemetry, err error) {
	t = &telemetry{opts: opts}
	switch opts.AccessLog {
	case "":
	case "-":
		t.log = accesslog.NewWriter(opts.Stdout, opts.AccessLogJSON)
	default:
		if err := t.open(); err != nil {
			return nil, fmt.Errorf("--access-log: %w", err)
		}
		t.log = accesslog.NewWriter(t, opts.AccessLogJSON)
	}
	if opts.OTLPEndpoint != "" {
		if t.tracer, err = tracing.New(tracing.Options{Endpoint: opts.OTLPEndpoint, Ratio: opts.TraceRatio, Log: opts.Log}); err != nil {
			return nil, fmt.Errorf("--otlp-endpoint: %w", err)
		}
	}
	return t, nil
}

func (t *telemetry) open() error {
	file, err := os.OpenFile(t.opts.AccessLog, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
	if err != nil {
		return err
	}
	if old := t.file.Swap(file); old != nil {
		time.AfterFunc(flushPatience, func() { _ = old.Close() })
	}
	return nil
}

// reopen follows a log that has been rotated.
func (t *telemetry) reopen() error {
	if t.file.Load() == nil {
		return nil
	}
	return t.open()
}

func (t *telemetry) Write(p []byte) (int, error) { return t.file.Load().Write(p) }

func (t *telemetry) newProxy(descriptors *fair.Pool, series *meter.Meter, identities l7.Identities) *l7.Proxy {
	proxy := l7.New(l7.Options{
		Limits: t.opts.Proxy, Descriptors: descriptors, RateLimitService: t.opts.RateLimitService, Tracer: t.tracer, Meter: series, Identities: identities, Log: t.opts.Log,
		KeyFolder: rundir.Dir(rundir.Dir(t.opts.RunDir).Path(rundir.Keys)),
	})
	if t.log != nil {
		proxy.Records().Listen(t.log.Write)
	}
	return proxy
}

func (t *telemetry) dropped() uint64 {
	if t.log == nil {
		return 0
	}
	return t.log.Dropped.Load()
}

func (t *telemetry) close() {
	if t.log != nil {
		t.log.Flush(flushPatience)
	}
	if t.tracer != nil {
		ctx, cancel := context.WithTimeout(context.Background(), flushPatience)
		defer cancel()
		t.tracer.Close(ctx)
	}
}
