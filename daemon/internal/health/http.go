package health

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"shunt/config/model"
	"shunt/l7/route"
)

const (
	// userAgent is Envoy's, by which backends keep checks out of their logs.
	userAgent  = "Envoy/HC"
	grpcMethod = "/grpc.health.v1.Health/Check"
	maxHead    = 64 << 10
	// grpcPrefix is the flag and the length before a message.
	grpcPrefix = 5
)

// connectHTTP returns nil with the failure.
func (pr *probe) connectHTTP(ctx context.Context) (*http.ClientConn, result) {
	h2, alpn := pr.HTTP2 || pr.Kind == model.CheckGRPC, []string{"http/1.1"}
	if pr.Negotiate {
		alpn = []string{"h2", "http/1.1"}
	} else if h2 {
		alpn = []string{"h2"}
	}
	conn, r := pr.connect(ctx, alpn...)
	if conn == nil {
		return nil, r
	}
	// A destination's own ALPN list can make the backend choose either version.
	if secure, ok := conn.(*tls.Conn); ok && pr.Kind == model.CheckHTTP {
		chosen := secure.ConnectionState().NegotiatedProtocol
		h2 = chosen == "h2" || h2 && chosen != "http/1.1"
	}
	transport := &http.Transport{
		Protocols: new(http.Protocols), DisableCompression: true, MaxResponseHeaderBytes: maxHead,
		// The wrapper keeps net/http from acting on the handshake by itself.
		DialContext: func(context.Context, string, string) (net.Conn, error) { return struct{ net.Conn }{conn}, nil },
	}
	transport.Protocols.SetHTTP1(!h2)
	transport.Protocols.SetUnencryptedHTTP2(h2)
	client, err := transport.NewClientConn(ctx, "http", pr.to.String())
	if err != nil {
		_ = conn.Close()
		return nil, pr.failure(ctx, causeProtocol, err)
	}
	return client, result{}
}

func (pr *probe) request(ctx context.Context) (*http.Request, error) {
	fields := route.Fields{{Name: "user-agent", Value: userAgent}}
	head := route.Request{Method: cmp.Or(pr.Method, http.MethodGet), Scheme: "http", Authority: pr.host, Target: cmp.Or(pr.Path, "/"), Header: &fields}
	body := pr.Send
	if pr.Kind == model.CheckGRPC {
		var message []byte
		if pr.Service != "" {
			message = protowire.AppendString(protowire.AppendTag(nil, 1, protowire.BytesType), pr.Service)
		}
		head.Method, head.Target, body = http.MethodPost, grpcMethod, append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
		fields.Add("content-type", "application/grpc")
		fields.Add("te", "trailers")
	}
	if pr.tls != nil {
		head.Scheme = "https"
	}
	route.ChangeRequest(&head, pr.Headers, &route.Facts{Start: time.Now(), Upstream: pr.to})
	target, err := url.ParseRequestURI(head.Target)
	if err != nil {
		return nil, err
	}
	target.Scheme, target.Host = head.Scheme, pr.to.String()
	request := &http.Request{Method: head.Method, URL: target, Host: head.Authority, Header: http.Header{}}
	for _, field := range fields {
		request.Header.Add(field.Name, field.Value)
	}
	if request.UserAgent() == "" {
		request.Header.Set("User-Agent", "") // Otherwise net/http sends its own.
	}
	if len(body) > 0 {
		request.Body, request.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	}
	return request.WithContext(ctx), nil
}

// ask makes one request. It returns the connection if that can take another, and otherwise closes it.
func (pr *probe) ask(ctx context.Context, conn *http.ClientConn) (r result, usable *http.ClientConn) {
	defer func() {
		if usable == nil {
			_ = conn.Close()
		}
	}()
	request, err := pr.request(ctx)
	if err != nil {
		return pr.failure(ctx, causeProtocol, err), nil
	}
	response, err := conn.RoundTrip(request)
	if err != nil {
		return pr.failure(ctx, causeProtocol, err), nil
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusSwitchingProtocols { // Its body is the connection, which no context ends.
		return refusal(causeStatus, "status %d", response.StatusCode), nil
	}
	if pr.Kind == model.CheckGRPC {
		r, err = judgeGRPC(response)
	} else {
		r, err = pr.judgeHTTP(response)
	}
	var rest int64
	if err == nil {
		rest, err = io.Copy(io.Discard, io.LimitReader(response.Body, maxAnswer))
	}
	switch {
	case err != nil && r.cause == "":
		return pr.failure(ctx, causeProtocol, err), nil
	case err != nil || rest == maxAnswer || response.Close:
		return r, nil
	}
	return r, conn
}

func within(ranges []model.StatusRange, status int) bool {
	return slices.ContainsFunc(ranges, func(r model.StatusRange) bool { return r.First <= status && status <= r.Last })
}

func (pr *probe) judgeHTTP(response *http.Response) (result, error) {
	if status := response.StatusCode; !within(pr.Expected, status) && (len(pr.Expected) > 0 || status != http.StatusOK) {
		r := refusal(causeStatus, "status %d", status)
		r.final = !within(pr.Retriable, status)
		return r, nil
	}
	if pr.Identity != nil && !pr.Identity.Matches(response.Header.Get("x-envoy-upstream-healthchecked-cluster")) {
		return refusal(causePayload, "x-envoy-upstream-healthchecked-cluster is not %s", pr.Identity), nil
	}
	if found, _, err := pr.find(response.Body); err != nil {
		return result{}, err
	} else if !found {
		return refusal(causePayload, "the body lacks the bytes that are expected"), nil
	}
	return result{degraded: len(response.Header.Values("x-envoy-degraded")) > 0}, nil
}

// judgeGRPC reads a grpc.health.v1.HealthCheckResponse.
func judgeGRPC(response *http.Response) (result, error) {
	if response.StatusCode != http.StatusOK {
		return refusal(causeStatus, "status %d", response.StatusCode), nil
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxHead))
	if err != nil {
		return result{}, err
	}
	if code := cmp.Or(response.Trailer.Get("grpc-status"), response.Header.Get("grpc-status")); code != "0" {
		return refusal(causeStatus, "gRPC status %.8q", code), nil
	}
	malformed := refusal(causeProtocol, "the answer is not that of a gRPC health service")
	if len(body) < grpcPrefix || body[0] != 0 || int(binary.BigEndian.Uint32(body[1:])) != len(body)-grpcPrefix {
		return malformed, nil
	}
	var status uint64
	for message := body[grpcPrefix:]; len(message) > 0; {
		number, kind, length := protowire.ConsumeField(message)
		if length < 0 {
			return malformed, nil
		}
		if number == 1 && kind == protowire.VarintType {
			status, _ = protowire.ConsumeVarint(message[protowire.SizeTag(number):])
		}
		message = message[length:]
	}
	if names := []string{"UNKNOWN", "SERVING", "NOT_SERVING", "SERVICE_UNKNOWN"}; status >= uint64(len(names)) {
		return malformed, nil
	} else if names[status] != "SERVING" {
		return refusal(causeStatus, "the service is %s", names[status]), nil
	}
	return result{}, nil
}
