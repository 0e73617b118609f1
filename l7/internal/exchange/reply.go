package exchange

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"shunt/config/model"
	"shunt/l7/internal/access"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/route"
	"shunt/l7/stats"
)

// reason is why the proxy answers, or cuts an exchange short. It shows in logs and metrics.
type reason string

const (
	redirected reason = "redirect"
	direct     reason = "direct_response"
	preflight  reason = "cors_preflight"
	fault      reason = "fault"

	badRequest       reason = "bad_request"
	noRoute          reason = "no_route"
	noDestination    reason = "no_destination"
	noEndpoint       reason = "no_endpoint"
	upgradeForbidden reason = "upgrade_forbidden"
	upgradeRequired  reason = "upgrade_required"
	rateLimited      reason = "rate_limited"
	localLimit       reason = "local_rate_limited"
	limiterFailed    reason = "rate_limiter_error"
	overflow         reason = "overflow"
	denied           reason = "denied"
	loopDetected     reason = "loop_detected"

	connectFailure reason = "connect_failure"
	upstreamReset  reason = "upstream_reset"
	refusedStream  reason = "refused_stream"
	protocolError  reason = "protocol_error"
	timedOut       reason = "timeout"
	tryTimedOut    reason = "try_timeout"
	idleTimedOut   reason = "idle_timeout"
	// stalledUpload is an idle timeout while the request was still arriving.
	stalledUpload reason = "request_timeout"
	clientGone    reason = "client_gone"
	internalError reason = "internal_error"
)

// The bodies are Envoy's, which people's alerts and runbooks search for.
const resetText = "upstream connect error or disconnect/reset before headers. reset reason: "

var refusals = map[reason]struct {
	status int
	body   string
}{
	badRequest:       {http.StatusBadRequest, "Bad Request"},
	noRoute:          {http.StatusNotFound, ""},
	noDestination:    {http.StatusServiceUnavailable, ""},
	noEndpoint:       {http.StatusServiceUnavailable, "no healthy upstream"},
	upgradeForbidden: {http.StatusForbidden, ""},
	upgradeRequired:  {http.StatusUpgradeRequired, ""},
	rateLimited:      {http.StatusTooManyRequests, ""},
	limiterFailed:    {http.StatusInternalServerError, ""},
	overflow:         {http.StatusServiceUnavailable, resetText + "overflow"},
	denied:           {http.StatusForbidden, access.DeniedText},
	loopDetected:     {http.StatusLoopDetected, "loop detected"},
	connectFailure:   {http.StatusServiceUnavailable, resetText + "remote connection failure"},
	upstreamReset:    {http.StatusServiceUnavailable, resetText + "connection termination"},
	refusedStream:    {http.StatusServiceUnavailable, resetText + "remote refused stream reset"},
	protocolError:    {http.StatusBadGateway, resetText + "protocol error"},
	timedOut:         {http.StatusGatewayTimeout, "upstream request timeout"},
	tryTimedOut:      {http.StatusGatewayTimeout, "upstream request timeout"},
	idleTimedOut:     {http.StatusGatewayTimeout, "stream timeout"},
	stalledUpload:    {http.StatusRequestTimeout, "stream timeout"},
}

// clientFailure classifies an error in reading a request's body.
func clientFailure(err error) reason {
	if errors.Is(err, message.ErrProtocol) {
		return badRequest
	}
	return departure(err)
}

// departure classifies a failure of the client's connection.
func departure(err error) reason {
	if errors.Is(err, wire.ErrStalled) {
		return idleTimedOut
	}
	return clientGone
}

// refuse answers with the error that a reason stands for.
func (x *exchange) refuse(why reason) {
	refusal, ok := refusals[why]
	// To a gRPC client a reset's code is a status, which must keep its meaning.
	if !ok || why == upstreamReset && x.grpc && x.request.HTTP2 && errors.Is(x.cause, message.ErrReset) {
		x.outcome.Reason = string(why)
		x.client.Abort(x.cause)
		return
	}
	if x.policy.quietTimeout && refusal.status == http.StatusGatewayTimeout {
		refusal.status, refusal.body = http.StatusNoContent, ""
	}
	x.response.Reset(refusal.status)
	switch why {
	case overflow:
		x.response.Fields.Add("x-envoy-overloaded", "true")
	case rateLimited:
		x.response.Fields.Add("x-envoy-ratelimited", "true")
	case loopDetected:
		x.response.Fields.Add(loopHeader, "true")
	default:
	}
	if x.grpc {
		x.answerGRPC(why, grpcCode(refusal.status), refusal.body)
	} else {
		x.answer(why, []byte(refusal.body))
	}
}

// refusePath answers a request whose target route.Clean has failed for.
func (x *exchange) refusePath() {
	if errors.Is(x.cause, route.ErrRespelt) && !x.grpc {
		x.cause = nil
		x.redirect(http.StatusTemporaryRedirect, route.OwnLocation(x.request.Target))
	} else {
		x.refuse(badRequest)
	}
}

// standIn answers for a rule that cannot do what was written. Why is for the log, and not for the client.
func (x *exchange) standIn(answer *model.DirectResponse) {
	x.cause = errors.New(answer.Problem)
	if x.response.Reset(answer.Status); x.grpc {
		x.answerGRPC(noDestination, grpcCode(answer.Status), "")
	} else {
		x.answer(noDestination, nil)
	}
}

func (x *exchange) abortByFault(f *model.Fault) {
	const text = "fault filter abort"
	x.response.Reset(f.AbortStatus)
	switch {
	case f.AbortGRPC && x.grpc:
		x.answerGRPC(fault, f.AbortStatus, text)
	case x.grpc:
		x.answerGRPC(fault, grpcCode(f.AbortStatus), text)
	case f.AbortGRPC:
		x.response.Status = http.StatusOK
		fallthrough
	default:
		x.answer(fault, []byte(text))
	}
}

func (x *exchange) redirect(status int, location string) {
	x.response.Reset(status)
	x.response.Fields.Add("location", location)
	x.answer(redirected, nil)
}

// answer sends x.response with a body of the proxy's own.
func (x *exchange) answer(why reason, body []byte) {
	r := &x.response
	x.decorate()
	if len(body) > 0 && message.Get(r.Fields, "content-type") == "" {
		r.Fields.Add("content-type", "text/plain")
	}
	if x.grpcStatus == "" {
		r.Length = int64(len(body))
	}
	x.outcome, x.sent = stats.Outcome{Status: r.Status, Reason: string(why)}, int64(len(body))
	x.client.Respond(r)
	_ = x.write(body, true, nil) // The engine sees for itself that the client has gone.
}

func (x *exchange) answerGRPC(why reason, code int, text string) {
	r := &x.response
	r.Status, x.grpcStatus = http.StatusOK, strconv.Itoa(code)
	r.Fields.Add("content-type", "application/grpc")
	r.Fields.Add("grpc-status", x.grpcStatus)
	if text != "" {
		r.Fields.Add("grpc-message", percentEncode(text))
	}
	x.answer(why, nil)
}

func percentEncode(text string) string {
	var out strings.Builder
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '%' {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}

// The gRPC status codes that the proxy uses.
const (
	grpcUnknown         = 2
	grpcPermission      = 7
	grpcUnimplemented   = 12
	grpcInternal        = 13
	grpcUnavailable     = 14
	grpcUnauthenticated = 16
)

func grpcCode(status int) int {
	switch status {
	case http.StatusBadRequest:
		return grpcInternal
	case http.StatusUnauthorized:
		return grpcUnauthenticated
	case http.StatusForbidden:
		return grpcPermission
	case http.StatusNotFound:
		return grpcUnimplemented
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return grpcUnavailable
	}
	return grpcUnknown
}

// httpEquivalents holds the status that each gRPC code counts as, for outlier detection.
var httpEquivalents = map[string]int{
	"0": 200, "1": 499, "2": 500, "3": 400, "4": 504, "5": 404, "6": 409, "7": 403, "8": 429,
	"9": 400, "10": 409, "11": 400, "12": 501, "13": 500, "14": 503, "15": 500, "16": 401,
}
