package exchange

import (
	"strconv"

	"shunt/l7/upstream"
)

// blame records a failure against the endpoint of the try, unless the fault is the client's or the proxy's.
func (x *exchange) blame(why reason) {
	var kind upstream.FailureKind
	switch why {
	case connectFailure:
		kind = upstream.FailedConnect
	case upstreamReset, refusedStream:
		kind = upstream.FailedReset
	case protocolError:
		kind = upstream.FailedProtocol
	case timedOut, tryTimedOut:
		kind = upstream.FailedTimeout
	case idleTimedOut:
		// Once the answer has begun, the silent one may be the client.
		if kind = upstream.FailedTimeout; x.outcome.Status != 0 {
			return
		}
	default:
		return
	}
	cause := ""
	if x.cause != nil {
		cause = x.cause.Error()
	}
	x.endpoint.Fail(kind, cause)
}

// blameAnswer records an answer that stands for a server's error.
func (x *exchange) blameAnswer() {
	if x.grpcStatus != "" {
		x.endpoint.Fail(upstream.FailedStatus, "grpc-status "+x.grpcStatus)
	} else {
		x.endpoint.Fail(upstream.FailedStatus, "status "+strconv.Itoa(x.response.Status))
	}
}
