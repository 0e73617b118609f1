package exchange

import (
	"errors"
	"slices"

	"golang.org/x/net/http2"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/accesslog"
	"shunt/l7/internal/message"
	"shunt/l7/internal/token"
	"shunt/l7/internal/wire"
)

// lostHeader is on the UNAVAILABLE that stands for a workload's lost connection, which no reset of a stream could.
// The caller's proxy takes it for that loss, so that a rule for the workload's own UNAVAILABLE does not repeat the call.
const lostHeader = "x-shunt-lost"

var errLost = errors.New("connection termination")

// Inbound describes a connection that is served at its destination.
type Inbound struct {
	Callee *model.Caller
	// Identity is the callee's, and Certificate tells it of the caller's. Both are empty outside a tunnel.
	Identity, Certificate string
}

// Annotate adds it to the record of its traffic. It may be nil.
func (in *Inbound) Annotate(r *accesslog.Record) {
	if in != nil {
		r.Inbound, r.Callee, r.MutualTLS, r.ServerIdentity = true, in.Callee, in.Identity != "", in.Identity
	}
}

// AnnotateTunnel adds the identities of a tunnel that the traffic went out through, if the server has proved one.
func AnnotateTunnel(r *accesslog.Record, own, server string) {
	if server == "" {
		return
	}
	// At a Gateway, who called it matters more.
	if r.MutualTLS, r.ServerIdentity = true, server; r.Identity == "" {
		r.Identity = own
	}
}

// introduce tells the workload who has called, in place of what the caller says of itself.
func (x *exchange) introduce() {
	token.RemoveHeader(x.request.Header, plan.ClientCertificateHeader)
	if certificate := x.conn.Inbound.Certificate; certificate != "" {
		x.request.Fields.Add(plan.ClientCertificateHeader, certificate)
	}
}

// clientTrailer returns the request's trailer, which some servers merge into its header.
func (x *exchange) clientTrailer() message.Header {
	trailer := x.client.Trailer()
	if len(trailer) == 0 || !x.conn.Guarded {
		return trailer
	}
	kept := slices.Clone(trailer)
	token.RemoveHeader(&kept, plan.ClientCertificateHeader)
	return kept
}

// passFailure shows a caller the workload's failure as a direct connection would, where an answer of the proxy's
// would hide it from that side's retries. It reports false for a failure that needs an answer.
func (x *exchange) passFailure(why reason) bool {
	switch {
	case why == connectFailure && !x.request.HTTP2:
		wire.Transport(x.conn.Socket).Refuse()
		x.client.Abort(nil)
	case why == connectFailure:
		x.client.Abort(message.ResetError{Code: http2.ErrCodeRefusedStream})
	case why == upstreamReset && x.grpc && x.request.HTTP2 && !errors.Is(x.cause, message.ErrReset):
		x.response.Reset(0)
		x.response.Fields.Add(lostHeader, "true")
		x.answerGRPC(why, grpcUnavailable, refusals[why].body)
	case why == refusedStream, why == upstreamReset:
		x.client.Abort(x.cause)
	default:
		return false
	}
	x.outcome.Reason = string(why)
	return true
}
