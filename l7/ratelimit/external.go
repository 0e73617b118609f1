package ratelimit

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
)

const (
	method         = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
	defaultTimeout = 20 * time.Millisecond
	maxAnswer      = 1 << 20
	warnEvery      = 30 * time.Second
)

// external calls rate limit services, with gRPC over cleartext HTTP/2.
type external struct {
	log       *slog.Logger
	transport *http.Transport
	ctx       context.Context
	cancel    context.CancelFunc
	failures  atomic.Uint64
	// warned is the Unix time of the last warning.
	warned atomic.Int64
}

func newExternal(log *slog.Logger) *external {
	e := &external{log: log}
	e.ctx, e.cancel = context.WithCancel(context.Background())
	e.transport = &http.Transport{
		Protocols: new(http.Protocols),
		// A dial outlives the call that began it, so a slow one serves the calls that follow.
		DialContext:        e.dial,
		MaxConnsPerHost:    4,
		IdleConnTimeout:    5 * time.Minute,
		DisableCompression: true,
	}
	e.transport.Protocols.SetUnencryptedHTTP2(true)
	return e
}

// dial makes a connection that ends with the limiter, even if it is busy then.
func (e *external) dial(_ context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: 3 * time.Second, Control: boundSilence}).DialContext(e.ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &boundConn{conn, context.AfterFunc(e.ctx, func() { _ = conn.Close() })}, nil
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c *boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}

// judge asks a service about encoded descriptors.
func (e *external) judge(service string, stage *model.RateLimitStage, descriptors []byte) Verdict {
	over, err := e.call(service, cmp.Or(stage.Timeout, defaultTimeout), requestFrame(stage.Domain, descriptors))
	if err == nil && over {
		return Over
	} else if err == nil {
		return Within
	}
	verdict, effect := Within, "pass unlimited"
	if stage.DenyOnFailure {
		verdict, effect = Failed, "are refused"
	}
	failures := e.failures.Add(1)
	now, last := time.Now().Unix(), e.warned.Load()
	if now-last >= int64(warnEvery/time.Second) && e.warned.CompareAndSwap(last, now) {
		e.log.Warn("the rate limit service gave no verdict, so requests "+effect, "service", service, "failures", failures, "error", err)
	}
	return verdict
}

func (e *external) call(service string, timeout time.Duration, frame []byte) (over bool, err error) {
	ctx, cancel := context.WithTimeout(e.ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+service+method, bytes.NewReader(frame))
	if err != nil {
		return false, err
	}
	req.Header = http.Header{
		"Content-Type": {"application/grpc"},
		"Te":           {"trailers"},
		"User-Agent":   {"shunt"},
		"Grpc-Timeout": {strconv.FormatInt(min(max(timeout.Milliseconds(), 1), 99_999_999), 10) + "m"},
	}
	res, err := e.transport.RoundTrip(req)
	if err != nil {
		return false, err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxAnswer))
	if err != nil {
		return false, err
	}
	if status := cmp.Or(res.Trailer.Get("Grpc-Status"), res.Header.Get("Grpc-Status")); status != "0" {
		message := cmp.Or(res.Trailer.Get("Grpc-Message"), res.Header.Get("Grpc-Message"))
		return false, fmt.Errorf("HTTP status %d, gRPC status %s %s", res.StatusCode, cmp.Or(status, "missing"), message)
	}
	return readVerdict(body)
}

func (e *external) close() { e.cancel() }

// boundSilence drops a connection whose peer acknowledges nothing for 10 seconds, which would otherwise
// fail every call for a quarter of an hour. HTTP/2 pings cannot do this: gRPC servers punish frequent ones.
func boundSilence(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 10_000) })
}
