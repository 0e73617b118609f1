package upstream

import (
	"cmp"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"shunt/config/model"
)

// longestEjection bounds the growth of an ejection's length, where no rule does.
const longestEjection = 300 * time.Second

// Report tells the outlier detector how a try went. With local, the status stands
// for a failure to connect or a reset (503), or for a timeout (504).
func (c *Cluster) Report(e *Endpoint, status int, local bool) {
	policy, h := c.Spec().Policy.Outlier, e.host
	if policy == nil || h == nil {
		return
	}
	var failing bool
	byRate := testsRates(policy)
	if policy.SplitLocal {
		if failing = inARow(&h.localErrors, local, policy.ConsecutiveLocal) && !comesUp(policy.SpareLocal); byRate {
			h.connections.count(local)
		}
	}
	if !local || !policy.SplitLocal {
		isError := status >= http.StatusInternalServerError
		if len(policy.ErrorCodes) > 0 {
			isError = local || slices.Contains(policy.ErrorCodes, status)
		}
		isGateway := isError && http.StatusBadGateway <= status && status <= http.StatusGatewayTimeout
		failing = inARow(&h.gatewayErrors, isGateway, policy.ConsecutiveGateway) && !comesUp(policy.SpareGateway) || failing
		if failing = inARow(&h.errors, isError, policy.Consecutive5xx) && !comesUp(policy.Spare5xx) || failing; byRate {
			h.answers.count(isError)
		}
	}
	if !failing && (!byRate || c.rating.Load()) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if failing {
		c.ejectLocked(e.Address, h, policy)
	}
	if byRate {
		c.rating.Store(true)
		c.beginChecksLocked(policy)
	}
}

func comesUp(percent uint32) bool { return rand.Uint32N(100) < percent }

// ReportConnect is Report for a connection that is relayed.
func (c *Cluster) ReportConnect(e *Endpoint, connected bool) {
	if connected {
		c.Report(e, http.StatusOK, false)
	} else {
		c.Report(e, http.StatusServiceUnavailable, true)
	}
}

// inARow counts an outcome, and reports whether the failures have reached a limit.
func inARow(count *atomic.Uint32, failed bool, limit uint32) bool {
	if failed && (limit == 0 || count.Add(1) < limit) {
		return false
	}
	if count.Load() != 0 {
		count.Store(0)
	}
	return failed
}

func (c *Cluster) ejectLocked(address netip.AddrPort, h *host, policy *model.Outlier) {
	ejected := 1
	for _, other := range c.hosts {
		if other.ejected {
			ejected++
		}
	}
	if h.ejected || h.gone.Load() || 100*ejected > int(policy.MaxEjectionPercent)*len(c.hosts) && (ejected > 1 || !policy.AlwaysOne) {
		return
	}
	longest := max(cmp.Or(policy.MaxEjection, longestEjection), policy.BaseEjection)
	if policy.BaseEjection*time.Duration(h.multiplier) < longest {
		h.multiplier++
	}
	length := min(policy.BaseEjection*time.Duration(h.multiplier), longest) + rand.N(max(policy.EjectionJitter, 1))
	h.ejected, h.returnAt = true, time.Now().Add(length)
	c.ejections++
	c.health.Add(1)
	c.log.Warn("ejected an endpoint that keeps failing", "destination", c.Spec().ID, "endpoint", address, "for", length)
	c.beginChecksLocked(policy)
}

func (s *state) beginChecksLocked(policy *model.Outlier) {
	if !s.checking {
		s.checking = true
		time.AfterFunc(policy.Interval, s.checkEjections)
	}
}

func (s *state) reinstateLocked(h *host) {
	h.ejected = false
	h.errors.Store(0)
	h.gatewayErrors.Store(0)
	h.localErrors.Store(0)
	s.health.Add(1)
}

// checkEjections runs at each interval, for as long as any endpoint has an ejection to live down, or traffic to be rated by.
func (s *state) checkEjections() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var policy *model.Outlier
	current := s.current.Load()
	if current != nil {
		policy = current.Spec().Policy.Outlier
	}
	again := false
	for _, h := range s.hosts {
		switch {
		case h.ejected && !time.Now().Before(h.returnAt):
			s.reinstateLocked(h)
		case !h.ejected && h.multiplier > 0:
			h.multiplier--
		}
		again = again || h.multiplier > 0
	}
	busy := policy != nil && testsRates(policy) && s.testRatesLocked(current, policy)
	s.rating.Store(busy)
	if s.checking = false; policy != nil && (again || busy) {
		s.beginChecksLocked(policy)
	}
}
