package exchange

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"shunt/l7/http1"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
)

// deliver passes the answer on. It returns a reason only if the client has been sent nothing.
func (x *exchange) deliver(began time.Duration) reason {
	stream, r := x.lease.Stream, &x.response
	var chunk []byte
	var last bool
	if stream.Ready() {
		var err error
		if chunk, last, err = stream.Next(); err != nil {
			return x.failure(err)
		}
	}
	// Only a gRPC client is sure to take a trailer for a failure.
	hasStatus := x.grpc && x.request.HTTP2 && r.Status == http.StatusOK && r.Length < 0 && isGRPC(message.Get(r.Fields, "content-type"))
	if !x.watch.answer(hasStatus) {
		return x.watch.reason()
	}
	at := wire.Now()
	x.watch.moved.Store(int64(at))
	if x.upload.commit(); x.request.HTTP2 && len(x.body) > 0 {
		x.body = nil
		_, _, _ = x.client.Next() // That gives the body's memory back.
	}
	if !x.unnamed {
		r.Fields.Del("x-envoy-upstream-service-time")
		r.Fields.Add("x-envoy-upstream-service-time", milliseconds(x.scratch.took[:0], at-began))
	}
	x.keepSession()
	x.decorate()
	x.outcome.Status = r.Status
	x.client.Respond(r)
	var why reason
	if hasStatus {
		why = x.copyMessages(stream, chunk, last)
	} else {
		why = x.copyBody(stream, chunk, last)
	}
	if why != "" {
		x.blame(why)
	}
	if why == "" && x.outcome.Status == http.StatusSwitchingProtocols {
		why = x.tunnel()
	} else if why != "" && (!hasStatus || !x.endWithStatus(why)) {
		x.client.Abort(x.cause)
	}
	x.outcome.Reason = string(why)
	return ""
}

func (x *exchange) copyBody(stream message.Stream, chunk []byte, last bool) reason {
	moved := func(n int) {
		x.sent += int64(n)
		x.watch.progress()
	}
	for {
		err := x.pass(stream, chunk, last)
		if err == nil && last {
			return ""
		} else if err == nil {
			err = http1.Splice(x.client, stream, moved)
		}
		if err != nil {
			x.watch.stop(departure(err))
			return x.watch.reason()
		}
		if chunk, last, err = stream.Next(); err != nil {
			return x.failure(err)
		}
	}
}

// copyMessages is copyBody for a gRPC answer.
func (x *exchange) copyMessages(stream message.Stream, chunk []byte, last bool) reason {
	m := messages{budget: &x.conn.Account.Budget}
	defer m.drop()
	write := func(chunk []byte, last bool) error { return x.pass(stream, chunk, last) }
	for {
		err := m.pass(chunk, last, write)
		if err != nil {
			x.watch.stop(departure(err))
			return x.watch.reason()
		} else if last {
			return ""
		}
		if chunk, last, err = stream.Next(); err != nil {
			return x.failure(err)
		}
	}
}

// pass writes a chunk of the answer, and counts it.
func (x *exchange) pass(stream message.Stream, chunk []byte, last bool) error {
	var trailer message.Header
	if last {
		trailer = stream.Trailer()
		x.noteGRPCStatus(trailer)
	}
	if err := x.write(chunk, last, trailer); err != nil {
		return err
	}
	if x.sent += int64(len(chunk)); !last {
		x.watch.progress()
	}
	return nil
}

// write gives up on a client that takes nothing. In HTTP/1.1 its socket sees to that.
func (x *exchange) write(chunk []byte, last bool, trailer message.Header) error {
	if !x.request.HTTP2 || len(chunk) == 0 {
		return x.client.Write(chunk, last, trailer)
	}
	if !x.watch.beginWrite() {
		return message.ErrCanceled
	}
	defer x.watch.endWrite()
	return x.client.Write(chunk, last, trailer)
}

// endWithStatus ends a gRPC answer as UNAVAILABLE if its backend is lost or late, and reports whether it did.
// A reset would stand for INTERNAL, on which clients do not reconnect.
func (x *exchange) endWithStatus(why reason) bool {
	if lost := why == upstreamReset && !errors.Is(x.cause, message.ErrReset); !lost && why != timedOut && why != idleTimedOut {
		return false
	}
	text := refusals[why].body
	if why == upstreamReset {
		text = "upstream connection termination"
	}
	code := strconv.Itoa(grpcUnavailable)
	if x.client.Write(nil, true, message.Header{{Name: "grpc-status", Value: code}, {Name: "grpc-message", Value: text}}) != nil {
		return false
	}
	x.grpcStatus = code
	return true
}
