package upstream

import (
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"shunt/config/model"
)

// longestEjection bounds the growth of an ejection's length.
const longestEjection = 300 * time.Second

// Report tells the outlier detector how a try went. With local, the status stands
// for a failure to connect or a reset (503), or for a timeout (504).
func (c *Cluster) Report(e *Endpoint, status int, local bool) {
	policy, h := c.Spec().Policy.Outlier, e.host
	if policy == nil || h == nil {
		return
	}
	var failing bool
	if policy.SplitLocal {
		failing = inARow(&h.localErrors, local, policy.ConsecutiveLocal)
	}
	if !local || !policy.SplitLocal {
		isError := status >= http.StatusInternalServerError
		if len(policy.ErrorCodes) > 0 {
			isError = local || slices.Contains(policy.ErrorCodes, status)
		}
		isGateway := isError && http.StatusBadGateway <= status && status <= http.StatusGatewayTimeout
		failing = inARow(&h.gatewayErrors, isGateway, policy.ConsecutiveGateway) || failing
		failing = inARow(&h.errors, isError, policy.Consecutive5xx) || failing
	}
	if failing {
		c.eject(e, policy)
	}
}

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

func (c *Cluster) eject(e *Endpoint, policy *model.Outlier) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ejected, h := 1, e.host
	for _, other := range c.hosts {
		if other.ejected {
			ejected++
		}
	}
	if h.ejected || h.gone.Load() || 100*ejected > int(policy.MaxEjectionPercent)*len(c.hosts) {
		return
	}
	longest := max(longestEjection, policy.BaseEjection)
	if policy.BaseEjection*time.Duration(h.multiplier) < longest {
		h.multiplier++
	}
	length := min(policy.BaseEjection*time.Duration(h.multiplier), longest)
	h.ejected, h.returnAt = true, time.Now().Add(length)
	c.ejections++
	c.health.Add(1)
	c.log.Warn("ejected an endpoint that keeps failing", "destination", c.Spec().ID, "endpoint", e.Address, "for", length)
	if !c.checking {
		c.checking = true
		time.AfterFunc(policy.Interval, c.checkEjections)
	}
}

// checkEjections runs at each interval, for as long as any endpoint has an ejection to live down.
func (s *state) checkEjections() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checking = false
	for _, h := range s.hosts {
		switch {
		case h.ejected && !time.Now().Before(h.returnAt):
			h.ejected = false
			h.errors.Store(0)
			h.gatewayErrors.Store(0)
			h.localErrors.Store(0)
			s.health.Add(1)
		case !h.ejected && h.multiplier > 0:
			h.multiplier--
		}
		s.checking = s.checking || h.multiplier > 0
	}
	current := s.current.Load()
	if s.checking = s.checking && current != nil && current.Spec().Policy.Outlier != nil; s.checking {
		time.AfterFunc(current.Spec().Policy.Outlier.Interval, s.checkEjections)
	}
}
