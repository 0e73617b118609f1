package tracing

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	httpPath = "/v1/traces"
	grpcPath = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
	// frameHeader is the size of what gRPC puts before a message: a flag for compression, and a length.
	frameHeader   = 5
	exportTimeout = 10 * time.Second
	maxResponse   = 64 << 10
)

// collector is the receiving end of OTLP.
type collector struct {
	url       string
	grpc      bool
	transport *http.Transport
}

// refusal is a failure that the collector answered with. Any other error is worth another try.
type refusal struct {
	text      string
	retryable bool
	// after is the wait that the collector asked for, if any.
	after time.Duration
}

func (r *refusal) Error() string { return r.text }

func newCollector(endpoint string) (*collector, error) {
	u, err := url.Parse(endpoint)
	if err != nil || u.Hostname() == "" || u.User != nil || !slices.Contains([]string{"http", "https", "grpc"}, u.Scheme) ||
		u.Scheme == "grpc" && (u.Port() == "" || strings.Trim(u.Path, "/") != "") {
		return nil, errors.New("the OTLP endpoint must be http://HOST:PORT, https://HOST:PORT or grpc://HOST:PORT, with no user or password")
	}
	c := &collector{grpc: u.Scheme == "grpc", transport: &http.Transport{
		Protocols: new(http.Protocols), IdleConnTimeout: time.Minute, TLSHandshakeTimeout: exportTimeout, DisableCompression: true,
	}}
	if c.grpc {
		u.Scheme, u.Path = "http", grpcPath
		c.transport.Protocols.SetUnencryptedHTTP2(true)
	} else {
		c.transport.Protocols.SetHTTP1(true)
		if !strings.HasSuffix(u.Path, httpPath) {
			u.Path = strings.TrimSuffix(u.Path, "/") + httpPath
		}
	}
	c.url = u.String()
	return c, nil
}

// encode returns the body that exports the spans.
func (c *collector) encode(spans []finished) []byte {
	if !c.grpc {
		return appendRequest(nil, spans)
	}
	frame := appendRequest(make(message, frameHeader), spans)
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-frameHeader))
	return frame
}

// export makes one attempt, and returns how many spans of an accepted batch were refused.
func (c *collector) export(ctx context.Context, body []byte) (rejected uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, exportTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url, bytes.NewReader(body))
	if err != nil {
		return 0, err
	}
	req.Header = http.Header{"Content-Type": {"application/x-protobuf"}, "User-Agent": {"shunt"}}
	if c.grpc {
		req.Header.Set("Content-Type", "application/grpc")
		req.Header.Set("Te", "trailers")
	}
	res, err := c.transport.RoundTrip(req)
	if err != nil {
		c.transport.CloseIdleConnections() // An HTTP/2 connection that has gone silent would be used again.
		return 0, err
	}
	defer res.Body.Close()
	response, err := io.ReadAll(io.LimitReader(res.Body, maxResponse))
	switch {
	case err != nil:
		return 0, err
	case res.StatusCode/100 != 2:
		return 0, httpRefusal(res)
	case c.grpc:
		return rejectedIn(response[min(len(response), frameHeader):]), grpcRefusal(res)
	}
	return rejectedIn(response), nil
}

func httpRefusal(res *http.Response) error {
	seconds, _ := strconv.ParseUint(res.Header.Get("Retry-After"), 10, 16)
	retryable := []int{http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout}
	return &refusal{"the collector answered " + res.Status, slices.Contains(retryable, res.StatusCode), time.Duration(seconds) * time.Second}
}

func grpcRefusal(res *http.Response) error {
	get := func(name string) string { return cmp.Or(res.Trailer.Get(name), res.Header.Get(name)) }
	status := cmp.Or(get("Grpc-Status"), "missing")
	if status == "0" {
		return nil
	}
	// CANCELLED, DEADLINE_EXCEEDED, ABORTED, OUT_OF_RANGE, UNAVAILABLE and DATA_LOSS.
	retryable := slices.Contains([]string{"1", "4", "10", "11", "14", "15"}, status)
	return &refusal{text: "the collector answered gRPC status " + status + " " + get("Grpc-Message"), retryable: retryable}
}
