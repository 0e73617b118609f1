package l7_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// parrot is a gRPC service with a method of each kind.
type parrot struct {
	// hanging gets the context of each call that waits to be ended.
	hanging chan context.Context
}

func receive(stream interface{ RecvMsg(any) error }) (string, error) {
	var m wrapperspb.BytesValue
	err := stream.RecvMsg(&m)
	return string(m.Value), err
}

func text(s string) *wrapperspb.BytesValue { return wrapperspb.Bytes([]byte(s)) }

func (p *parrot) handle(_ any, stream grpc.ServerStream) error {
	method, _ := grpc.MethodFromServerStream(stream)
	stream.SetTrailer(metadata.Pairs("farewell-bin", "\x00bye"))
	var all string
	for m, err := receive(stream); err == nil; m, err = receive(stream) {
		if all += m; method == "/p/Both" {
			_ = stream.SendMsg(text(m))
		}
	}
	switch method {
	case "/p/Join":
		return stream.SendMsg(text(all))
	case "/p/Split":
		for _, c := range all {
			_ = stream.SendMsg(text(string(c)))
		}
	case "/p/Fail":
		return status.Error(codes.NotFound, "no such thing: 100%")
	case "/p/Hang":
		p.hanging <- stream.Context()
		<-stream.Context().Done()
	}
	return nil
}

func startGRPC(t *testing.T, rules string) (*grpc.ClientConn, *parrot, *world) {
	p := &parrot{make(chan context.Context, 100)}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := grpc.NewServer(grpc.UnknownServiceHandler(p.handle))
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	w := start(t, service("GRPC", l.Addr().String())+rules)
	conn, err := grpc.NewClient("passthrough:///"+w.address, grpc.WithAuthority("app.test"), grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn, p, w
}

func TestGRPCCallsOfEveryKind(t *testing.T) {
	t.Parallel()
	conn, _, w := startGRPC(t, "")
	open := func(method string, desc grpc.StreamDesc, messages ...string) grpc.ClientStream {
		stream, err := conn.NewStream(t.Context(), &desc, method)
		must(t, err)
		for _, m := range messages {
			must(t, stream.SendMsg(text(m)))
		}
		return stream
	}
	gets := func(stream grpc.ClientStream, want ...string) {
		t.Helper()
		for _, m := range want {
			got, err := receive(stream)
			must(t, err)
			equal(t, "the message", got, m)
		}
	}
	ends := func(stream grpc.ClientStream) {
		t.Helper()
		if _, err := receive(stream); !errors.Is(err, io.EOF) {
			t.Errorf("the call ended with %v", err)
		}
		equal(t, "the trailer", stream.Trailer().Get("farewell-bin")[0], "\x00bye")
	}

	var reply wrapperspb.BytesValue
	large := noise(2 << 20)
	must(t, conn.Invoke(t.Context(), "/p/Join", text(large), &reply))
	equal(t, "the unary reply", string(reply.Value), large)

	stream := open("/p/Join", grpc.StreamDesc{ClientStreams: true}, "a", "b", "c")
	must(t, stream.CloseSend())
	gets(stream, "abc")

	stream = open("/p/Split", grpc.StreamDesc{ServerStreams: true}, "xyz")
	gets(stream, "x", "y", "z")
	ends(stream)

	stream = open("/p/Both", grpc.StreamDesc{ClientStreams: true, ServerStreams: true})
	for _, m := range []string{"ping", large, "pong"} {
		must(t, stream.SendMsg(text(m)))
		gets(stream, m)
	}
	must(t, stream.CloseSend())
	ends(stream)

	equal(t, "the failure", status.Convert(conn.Invoke(t.Context(), "/p/Fail", text(""), &reply)).String(), "rpc error: code = NotFound desc = no such thing: 100%")
	equal(t, "the status in the log", w.record("/p/Fail").GRPCStatus, "5")
}

func TestGRPCDeadlinesAndCancellation(t *testing.T) {
	t.Parallel()
	conn, p, w := startGRPC(t, "")
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	failed := make(chan error, 1)
	go func() { failed <- conn.Invoke(ctx, "/p/Hang", text(""), text("")) }()
	call := await(t, "the call", p.hanging)
	if deadline, _ := call.Deadline(); time.Until(deadline) < 50*time.Minute || time.Until(deadline) > 61*time.Minute {
		t.Errorf("the backend's deadline is %v", deadline)
	}
	cancel()
	await(t, "the backend's call ends", call.Done())
	equal(t, "the code", status.Code(await(t, "the failure", failed)), codes.Canceled)
	equal(t, "the reason for the cancelled call", w.record("/p/Hang").Reason, "client_gone")

	// The proxy keeps a deadline even if neither end does.
	silent := start(t, service("GRPC", serve(t, newGate().handle).address))
	a := silent.client(h2).get("/hold", "Content-Type: application/grpc", "Grpc-Timeout: 20m")
	equal(t, "the answer", a.header.Get("Grpc-Status")+" "+a.header.Get("Grpc-Message"), "14 upstream request timeout")

	ctx, cancel = context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	// Under load, the proxy's word of the deadline can reach the client before its own timer has fired.
	if code := status.Code(conn.Invoke(ctx, "/p/Hang", text(""), text(""))); code != codes.DeadlineExceeded && code != codes.Unavailable {
		t.Errorf("the call ended with %v", code)
	}
}

func TestGRPCLocalReplies(t *testing.T) {
	t.Parallel()
	for rules, want := range map[string]codes.Code{
		rule("match: [{uri: {exact: /other}}]"):                                   codes.Unimplemented,
		rule("timeout: 20ms"):                                                     codes.Unavailable,
		rule("fault: {abort: {httpStatus: 403, percentage: {value: 100}}}"):       codes.PermissionDenied,
		rule("fault: {abort: {grpcStatus: DATA_LOSS, percentage: {value: 100}}}"): codes.DataLoss,
	} {
		conn, _, _ := startGRPC(t, rules)
		equal(t, "the code", status.Code(conn.Invoke(t.Context(), "/p/Hang", text(""), text(""))), want)
	}
}
