package health

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/nodeaddr"
)

const (
	// voidRetry bounds the wait after a check that could not be made, and warnEvery is how often that is logged.
	voidRetry = time.Second
	warnEvery = time.Minute
)

// probe is one check of one endpoint, made over and over.
type probe struct {
	probeKey
	*recipe
	// namespace is that of the first cluster that asked for it, whose share of the slots it takes.
	namespace string
	ctx       context.Context
	cancel    context.CancelFunc
	// tried is closed after the first result, if that was awaited.
	tried chan struct{}
	// kept is a connection for the next check. Whoever has fired or stopped the timer owns it.
	kept *http.ClientConn

	users   map[user]bool
	timer   *time.Timer
	finding plan.Finding
	// against counts the results in a row that go against the finding.
	against uint32
	// idleUntil is when the next check is due if none of its clusters has had traffic by then.
	idleUntil time.Time
}

// user is an endpoint of a cluster.
type user struct {
	cluster plan.ClusterID
	address netip.AddrPort
}

func below(d time.Duration) time.Duration {
	if d <= 0 {
		return 0
	}
	return rand.N(d)
}

func (pr *probe) firstWait() time.Duration {
	if pr.finding.Fitness != model.Pending {
		return below(pr.InitialJitter)
	}
	return pr.InitialDelay + below(pr.InitialJitter)
}

// wait returns the time from a result to the next check.
func (pr *probe) wait(passed bool) time.Duration {
	var d time.Duration
	switch edge := pr.against > 0; {
	case passed && edge:
		d = pr.HealthyEdgeInterval
	case edge:
		d = cmp.Or(pr.UnhealthyEdgeInterval, pr.UnhealthyInterval)
	case !passed:
		d = pr.UnhealthyInterval
	}
	return pr.jittered(cmp.Or(d, pr.Interval))
}

func (pr *probe) jittered(d time.Duration) time.Duration {
	return max(d, time.Millisecond, d+below(pr.Jitter)+below(time.Duration(float64(d)*float64(pr.JitterPercent)/100)))
}

func (m *Monitor) schedule(pr *probe, wait time.Duration) {
	m.running.Add(1)
	pr.timer = time.AfterFunc(wait, func() {
		defer m.running.Done()
		m.run(pr)
	})
}

// run makes a check, if one is due, and sets the timer for the next.
func (m *Monitor) run(pr *probe) {
	idle := m.isIdle(pr)
	// An idle probe still wakes at its usual interval, so that the first traffic is soon followed by a check.
	due := !idle || !time.Now().Before(pr.idleUntil)
	var r result
	if due {
		r = m.check(pr)
	}
	m.mu.Lock()
	if pr.ctx.Err() != nil {
		m.mu.Unlock()
		m.slots.hangUp(pr)
		return
	}
	wait, tell := pr.Interval, func() {}
	if r.void {
		wait, idle, tell = min(wait, voidRetry), false, m.recordVoid(r)
	} else if due {
		tell = m.record(pr, r)
		if wait = pr.wait(r.cause == ""); idle {
			pause := pr.IdleInterval
			if pr.finding.Fitness != model.Unhealthy {
				pause = cmp.Or(pr.IdleHealthyInterval, pause)
			}
			pr.idleUntil = time.Now().Add(pr.jittered(pause))
		}
	}
	if idle {
		wait = min(wait, time.Until(pr.idleUntil))
	}
	m.schedule(pr, wait)
	m.mu.Unlock()
	tell()
}

// check asks each time whether the address is the node's, since the node's addresses and pods change with no new plan.
// A namespace that has a pod in the node's network can reach those addresses anyway.
func (m *Monitor) check(pr *probe) result {
	if pr.offNode {
		if own, err := nodeaddr.IsOwn(pr.to.Addr()); err != nil {
			return pr.failure(pr.ctx, causeConnect, err)
		} else if own && (m.opts.OnHostNetwork == nil || !m.opts.OnHostNetwork(pr.tenant)) {
			m.slots.hangUp(pr)
			return result{barred: true, reason: uncheckedOnNode}
		}
	}
	return m.slots.check(pr)
}

// isIdle reports whether the probe's IdleInterval holds.
func (m *Monitor) isIdle(pr *probe) bool {
	if pr.IdleInterval == 0 || m.opts.Unused == nil {
		return false
	}
	m.mu.Lock()
	direct, clusters := false, make([]plan.ClusterID, 0, len(pr.users))
	for u := range pr.users {
		direct, clusters = direct || m.direct[u.cluster] > 0, append(clusters, u.cluster)
	}
	m.mu.Unlock()
	for _, id := range clusters {
		if direct || !m.opts.Unused(id) {
			return false
		}
	}
	return true
}

// judge takes a result, by the thresholds.
func (pr *probe) judge(r result) {
	if r.barred {
		pr.finding, pr.against = plan.Finding{Reason: r.reason}, 0
		return
	}
	next := plan.Finding{Fitness: model.Healthy, Since: pr.finding.Since}
	threshold := pr.HealthyThreshold
	if r.cause != "" {
		next.Fitness, next.Cause, next.Reason = model.Unhealthy, r.cause, r.reason
		if threshold = pr.UnhealthyThreshold; r.final && !pr.Patient {
			threshold = 1
		}
	} else if r.degraded {
		next.Fitness = model.Degraded
	}
	was := pr.finding.Fitness
	if isUnchecked(pr.finding) {
		was = model.Pending
	}
	if was != model.Pending && (was == model.Unhealthy) != (next.Fitness == model.Unhealthy) {
		if pr.against++; pr.against < threshold {
			return
		}
	}
	if next.Fitness != was {
		next.Since = time.Now()
	}
	pr.finding, pr.against = next, 0
}

// recordVoid is record for a check that could not be made.
func (m *Monitor) recordVoid(r result) (tell func()) {
	if time.Since(m.warned) < warnEvery {
		return func() {}
	}
	m.warned = time.Now()
	return func() {
		m.opts.Log.Warn("cannot make health checks, so endpoints keep their state", "reason", r.reason)
	}
}

// record takes a result, and returns what is to be done about it once the lock is free.
func (m *Monitor) record(pr *probe, r result) (tell func()) {
	before, passed := pr.finding, r.cause == "" && !r.barred
	if pr.judge(r); passed {
		m.passes++
	} else if !r.barred {
		m.faults++
	}
	now := pr.finding
	if before.Fitness == model.Pending {
		close(pr.tried)
	}
	var destination plan.ClusterID
	var returning []user
	for u := range pr.users {
		if destination == "" || u.cluster < destination {
			destination = u.cluster
		}
		if now != before {
			m.dirty[u.cluster], m.unsaved[u.cluster] = true, true
		}
		if outlier := m.clusters[u.cluster].spec.Policy.Outlier; passed && m.opts.Passed != nil && outlier != nil && outlier.CheckEnds {
			returning = append(returning, u)
		}
	}
	if now != before {
		select {
		case m.changed <- struct{}{}:
		default:
		}
	}
	return func() {
		for _, u := range returning {
			m.opts.Passed(u.cluster, u.address)
		}
		log, changed := m.opts.Log, now.Fitness != before.Fitness
		switch {
		case r.barred:
			if now != before {
				log.Warn(uncheckedWarning, "destination", destination, "endpoint", pr.to, "reason", r.reason)
			}
		case changed && !passed:
			log.Warn("an endpoint is unhealthy", "destination", destination, "endpoint", pr.to, "reason", r.reason)
		case changed && (before.Fitness != model.Pending || r.degraded):
			log.Info("an endpoint is "+now.Fitness.String(), "destination", destination, "endpoint", pr.to)
		case !passed && pr.LogFailures:
			log.Info("a health check failed", "destination", destination, "endpoint", pr.to, "reason", r.reason)
		case passed && pr.LogPasses:
			log.Info("a health check passed", "destination", destination, "endpoint", pr.to)
		}
	}
}
