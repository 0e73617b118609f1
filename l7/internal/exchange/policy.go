package exchange

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/config/model"
	"shunt/l7/internal/message"
)

const defaultBackoff = 25 * time.Millisecond

// policy is a route's timeouts and retries, as one request's headers leave them.
type policy struct {
	timeout, tryTimeout, idleTimeout time.Duration
	retry                            model.Retry
	// quietTimeout answers a timeout with 204.
	quietTimeout, autoAuthority, highPriority bool
}

func (x *exchange) choosePolicy(rule *model.HTTPRoute) {
	p := &x.policy
	*p = policy{
		timeout: rule.Timeout, tryTimeout: rule.Retry.PerTryTimeout, idleTimeout: rule.IdleTimeout, retry: rule.Retry,
		autoAuthority: rule.Rewrite.AutoAuthority, highPriority: rule.HighPriority,
	}
	if p.retry.StatusesIfIdempotent && !isIdempotent(x.request.Method) {
		p.retry.Statuses = nil
	}
	if x.grpc && rule.GRPCTimeout {
		if d := grpcTimeout(message.Get(x.request.Fields, "grpc-timeout")); d > 0 && (p.timeout == 0 || d < p.timeout) {
			p.timeout = d
		}
	}
	if x.internal || rule.TimeoutHeader {
		readMilliseconds(x.asked.timeout, &p.timeout)
	}
	if x.internal {
		readMilliseconds(x.asked.tryTimeout, &p.tryTimeout)
		p.quietTimeout = x.asked.quietTimeout
		x.asked.extend(&p.retry)
	}
	if len(p.retry.OnlyIf) > 0 && !x.request.HoldsAny(p.retry.OnlyIf) {
		p.retry.Attempts = 0
	}
	if p.timeout > 0 && p.tryTimeout >= p.timeout {
		p.tryTimeout = 0
	}
	if x.request.Upgrade != "" && rule.Upgrade == model.UpgradeUnguarded {
		p.timeout, p.tryTimeout, p.retry = 0, 0, model.Retry{}
	}
}

func isIdempotent(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete:
		return true
	}
	return false
}

func readMilliseconds(text string, into *time.Duration) {
	if n, ok := message.ParseLength(text); ok {
		*into = time.Duration(min(n, math.MaxInt32)) * time.Millisecond
	}
}

// grpcTimeout returns 0 for text that is not valid.
func grpcTimeout(text string) time.Duration {
	const mostDigits, longest = 8, 10000 * time.Hour
	if len(text) < 2 || len(text) > mostDigits+1 {
		return 0
	}
	n, _ := message.ParseLength(text[:len(text)-1])
	unit := strings.IndexByte("numSMH", text[len(text)-1])
	if unit < 0 {
		return 0
	}
	step := [...]time.Duration{time.Nanosecond, time.Microsecond, time.Millisecond, time.Second, time.Minute, time.Hour}[unit]
	return min(time.Duration(n), longest/step) * step
}

// extend adds the conditions of the headers to a policy, which then has the larger count.
func (a *asked) extend(retry *model.Retry) {
	if a.retryOn == "" && a.retryGRPCOn == "" {
		return
	}
	for word := range strings.SplitSeq(a.retryOn+","+a.retryGRPCOn, ",") {
		on, _ := model.ParseRetryOn(message.Trim(word))
		retry.On |= on
	}
	for word := range strings.SplitSeq(a.statuses, ",") {
		if status, err := strconv.Atoi(message.Trim(word)); err == nil {
			retry.Statuses = append(slices.Clip(retry.Statuses), status)
		}
	}
	const mostAsked = 100
	count, ok := message.ParseLength(a.maxRetries)
	if !ok {
		count = 1
	}
	retry.Attempts = max(retry.Attempts, uint32(min(count, mostAsked)))
}

// retriesFailure reports whether the policy covers a try that got no answer.
func (p *policy) retriesFailure(why reason) bool {
	covering := model.Retry5xx | model.RetryGatewayError | model.RetryReset
	switch why {
	case connectFailure:
		covering |= model.RetryConnectFailure | model.RetryResetBeforeRequest
	case refusedStream:
		covering |= model.RetryRefusedStream
	case upstreamReset, protocolError, tryTimedOut:
	default:
		return false
	}
	return p.retry.On&covering != 0
}

var grpcConditions = map[string]model.RetryOn{
	"1": model.RetryCancelled, "4": model.RetryDeadlineExceeded, "8": model.RetryResourceExhausted,
	"13": model.RetryInternal, "14": model.RetryUnavailable,
}

func (p *policy) retriesAnswer(r *message.Response, grpcStatus string) bool {
	var met model.RetryOn
	if grpcStatus != "" {
		met = grpcConditions[grpcStatus]
	}
	switch status := r.Status; {
	case status == http.StatusOK && met == 0 && !slices.Contains(p.retry.Statuses, status):
		return false
	case message.Get(r.Fields, loopHeader) != "":
		return false
	case message.Get(r.Fields, "x-envoy-ratelimited") != "":
		return p.retry.On&model.RetryRateLimited != 0
	case status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout:
		met |= model.Retry5xx | model.RetryGatewayError
	case status/100 == 5:
		met |= model.Retry5xx
	case status == http.StatusConflict:
		met |= model.Retry409
	}
	return p.retry.On&met != 0 || slices.Contains(p.retry.Statuses, r.Status)
}

// backoff draws the wait before retry n, which counts from 1.
func (p *policy) backoff(n int) time.Duration {
	const ceiling = 10
	factor := 1 << min(n-1, ceiling)
	if p.retry.SteepBackoff {
		factor = 2*factor - 1
	}
	base := cmp.Or(p.retry.Backoff, defaultBackoff)
	return p.retry.MinBackoff + rand.N(min(base*time.Duration(factor), cmp.Or(p.retry.MaxBackoff, base*ceiling)))
}
