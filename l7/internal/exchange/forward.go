package exchange

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"shunt/config/model"
	"shunt/internal/meter"
	"shunt/l7/internal/message"
	"shunt/l7/internal/wire"
	"shunt/l7/stats"
	"shunt/l7/upstream"
)

const (
	// maxResends bounds how often a request that no backend has seen is sent again. That is no retry.
	// After promptResends it waits as a retry would, so that a crowd does not meet the next GOAWAY together again.
	maxResends, promptResends = 10, 3
	// crossingSize is how much of a body is kept in case it crosses the close of an idle HTTP/1.1 connection.
	crossingSize = 64 << 10
)

// forward tries the request until it has an answer to pass on, or a failure.
func (x *exchange) forward() {
	req := x.request
	x.aim()
	// Only a fault or a rate limiter can have taken time since the head came.
	began := x.start
	if x.route != nil && len(x.route.Rule.Faults)+len(x.route.Rule.RateLimits) > 0 {
		began = wire.Now()
	}
	for common, at, resends := len(req.Fields), began, 0; ; at = wire.Now() {
		x.tries++
		why := x.try(common, at)
		if why == upstreamReset && errors.Is(x.cause, message.ErrUnseen) && resends < maxResends && x.upload.rewind() {
			x.dropStream()
			if x.tries, resends = x.tries-1, resends+1; resends <= promptResends || x.watch.sleep(x.policy.backoff(resends-promptResends)) {
				continue
			}
			why = x.watch.reason()
		}
		x.judge(why)
		switch {
		case x.takeRetry(why):
			if x.watch.sleep(x.policy.backoff(x.tries)) {
				continue
			}
			why = x.watch.reason()
		case why == "":
			if why = x.deliver(began); why == "" {
				return
			}
			x.blame(why)
		}
		if x.release(); x.conn.Inbound == nil || !x.passFailure(why) {
			x.refuse(why)
		}
		return
	}
}

// aim says what kind of endpoint and connection the tries need. Its large values stay off the stack that those run on.
func (x *exchange) aim() {
	req, cluster := x.request, x.leg.cluster
	x.choice = upstream.Choice{Hash: x.affinity.Hash, HasHash: x.affinity.Found, Dialled: x.conn.onward(), Tried: x.triedAt[:0]}
	version := cluster.Spec().Version
	x.want = upstream.Want{
		// Few HTTP/2 backends take a WebSocket that way.
		HTTP2:        req.Upgrade == "" && (version == model.Version2 || version == model.VersionOfClient && req.HTTP2),
		HighPriority: x.policy.highPriority, Source: x.conn.Facts.Source, Dialled: x.conn.Facts.Destination,
		Binding: *x.conn.Binding, Filter: x.conn.Filter, Budget: &x.conn.Account.Budget, Caller: x.conn.Own, Lane: int(x.conn.Lane),
	}
	if cluster.OriginatesTLS() {
		req.Scheme = "https"
	}
}

// try returns "" once x.response holds a backend's head.
func (x *exchange) try(common int, at time.Duration) reason {
	x.cause, x.grpcStatus = nil, ""
	if !x.pick() {
		if refusal := x.leg.cluster.Spec().Refusal; refusal != "" {
			x.cause = errors.New(refusal)
		}
		x.tries--
		return noEndpoint
	}
	x.notePick()
	x.watch.beginTry(&x.policy, at, x.upload == nil)
	x.markTry(common)
	x.want.Host = x.request.Authority
	if err := x.conn.Network.Acquire(&x.lease, x.leg.cluster, &x.endpoint, &x.want, x.watch.wake); err != nil {
		return x.failure(err)
	}
	stream := x.lease.Stream
	if !x.watch.attach(stream) {
		return x.watch.reason()
	}
	// A backend may answer and close before it has read everything, so a failed write is for Receive to judge.
	stream.Send(x.request)
	if x.upload == nil {
		_ = stream.Write(x.body, true, x.trailer)
	} else if stream.Write(nil, false, nil) == nil {
		x.upload.start(stream, x.worthKeeping())
	}
	for {
		if err := stream.Receive(&x.response); err != nil {
			return x.failure(err)
		}
		switch status := x.response.Status; {
		case status == http.StatusSwitchingProtocols && x.request.Upgrade == "":
			return x.failure(message.ErrProtocol)
		case status >= http.StatusOK || status == http.StatusSwitchingProtocols:
			if x.want.Server != "" && x.grpc && message.Get(x.response.Fields, lostHeader) != "" {
				return x.failure(errLost)
			}
			x.noteGRPCStatus(x.response.Fields)
			return ""
		}
		if x.watch.progress(); x.response.Status == http.StatusContinue {
			x.watch.proceed()
		}
		if err := x.client.Inform(&x.response); err != nil {
			x.watch.stop(departure(err))
			return x.watch.reason()
		}
	}
}

// worthKeeping returns how much of the body a try after this one could need.
func (x *exchange) worthKeeping() int {
	switch most := x.conn.Engine.MaxReplay; {
	case x.request.Length > int64(most):
		return 0
	case x.want.HTTP2 || x.tries <= int(x.policy.retry.Attempts):
		return most
	default:
		return min(most, crossingSize)
	}
}

func (x *exchange) noteGRPCStatus(h message.Header) {
	if code := message.Get(h, "grpc-status"); code != "" {
		if n, ok := message.ParseLength(code); ok {
			x.grpcStatus = strconv.FormatInt(n, 10)
		}
	}
}

func (x *exchange) failure(err error) reason {
	if why := x.watch.reason(); why != "" {
		return why
	}
	switch x.cause = err; {
	case errors.Is(err, upstream.ErrOverflow):
		return overflow
	case errors.Is(err, upstream.ErrDenied):
		return denied
	case errors.As(err, new(*upstream.ConnectError)), x.want.Server != "" && errors.Is(err, wire.ErrRefused) && !errors.Is(err, message.ErrUnseen):
		return connectFailure
	case errors.Is(err, message.ErrProtocol):
		return protocolError
	case errors.Is(err, message.ErrRefused):
		return refusedStream
	}
	return upstreamReset
}

// judge tells the outlier detector about a try, and records a failed one.
func (x *exchange) judge(why reason) {
	if why == connectFailure && errors.Is(x.cause, upstream.ErrFiltered) {
		return
	}
	switch why {
	case "":
		status := x.response.Status
		if x.grpcStatus != "" && status == http.StatusOK {
			status = max(status, httpEquivalents[x.grpcStatus])
		}
		if x.leg.cluster.Report(&x.endpoint, status, false); status >= http.StatusInternalServerError {
			x.blameAnswer()
		}
		return
	case connectFailure, upstreamReset, refusedStream, protocolError:
		x.leg.cluster.Report(&x.endpoint, http.StatusServiceUnavailable, true)
	case timedOut, tryTimedOut:
		x.leg.cluster.Report(&x.endpoint, http.StatusGatewayTimeout, true)
	default:
	}
	x.blame(why)
}

// takeRetry reports whether there will be another try, and if so ends this one.
func (x *exchange) takeRetry(why reason) bool {
	p := &x.policy
	if x.retrying != nil {
		x.retrying()
		x.retrying = nil
	}
	if p.retry.Attempts == 0 || why == "" && !p.retriesAnswer(&x.response, x.grpcStatus) || why != "" && !p.retriesFailure(why) {
		return false
	}
	if x.tries > int(p.retry.Attempts) {
		x.metered.flags |= meter.RetriesSpent
		return false
	}
	var ok bool
	if x.retrying, ok = x.conn.Network.TakeRetry(x.leg.cluster, p.highPriority); !ok {
		x.leg.stats.Note(stats.RetryRefused)
		x.metered.flags |= meter.Overflow
		return false
	}
	if !x.upload.rewind() {
		return false
	}
	// An answer that has come whole is read, which keeps its connection.
	if stream := x.lease.Stream; why == "" && stream.Ready() {
		_, _, _ = stream.Next()
	}
	x.dropStream()
	x.leg.stats.Note(stats.Retried)
	if p.retry.AvoidTried {
		x.choice.Tried = append(x.choice.Tried, x.endpoint.Address)
	}
	if p.retry.OtherPriorities {
		x.choice.Tier++
	}
	return true
}

func (x *exchange) dropStream() {
	if x.watch.detach(); x.lease.Stream != nil {
		x.lease.Release(x.upload == nil)
	}
}

func (x *exchange) release() {
	if x.dropStream(); x.retrying != nil {
		x.retrying()
		x.retrying = nil
	}
}
