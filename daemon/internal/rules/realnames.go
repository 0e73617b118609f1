package rules

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"shunt/config/plan"
)

const (
	// realNamePatience is how long the first queries for a name wait for its real addresses.
	realNamePatience = 250 * time.Millisecond
	realNameTimeout  = 10 * time.Second
	// maxRealLookups bounds those that are under way.
	maxRealLookups = 32
	// realPrefix sets these answers apart from endpoints' in the journal.
	realPrefix = "real/"
)

// realNames are where DNS has the names that were given an assigned address.
// One is looked up only when a workload asks for it, as that workload would have done.
type realNames struct {
	// answers belong to the pipeline's goroutine.
	answers map[string][]netip.Addr

	mu      sync.Mutex
	asked   map[string]*asking
	running int
}

type asking struct {
	at time.Time
	// settled is closed once the first answer is in force, or is late.
	settled chan struct{}
	settle  func()
}

// restore takes its own out of the last run's answers.
func (r *realNames) restore(saved map[string][]netip.Addr) {
	r.answers, r.asked = map[string][]netip.Addr{}, map[string]*asking{}
	for key, answer := range saved {
		if name, own := strings.CutPrefix(key, realPrefix); own {
			r.answers[name] = answer
			delete(saved, key)
		}
	}
}

// resolved returns a plan with the answers of DNS. It waits at most patience for endpoints' names that are new.
func (p *Pipeline) resolved(next *plan.Plan, patience time.Duration) *plan.Plan {
	next = p.resolver.Plan(next, patience)
	for name, answer := range p.real.answers {
		if c := next.Clusters[plan.RealNameCluster(name)]; c != nil {
			next.Clusters[c.ID] = withAddresses(c, answer)
		}
	}
	return next
}

// forgetRealNames drops those that the wanted plan does not have.
func (p *Pipeline) forgetRealNames() {
	p.real.mu.Lock()
	defer p.real.mu.Unlock()
	for name := range p.real.asked {
		if p.wanted.cluster(plan.RealNameCluster(name)) == nil {
			delete(p.real.asked, name)
		}
	}
	for name := range p.real.answers {
		if p.wanted.cluster(plan.RealNameCluster(name)) == nil {
			delete(p.real.answers, name)
			p.saveAnswers(map[string][]netip.Addr{realPrefix + name: nil})
		}
	}
}

func withAddresses(c *plan.Cluster, addresses []netip.Addr) *plan.Cluster {
	next := *c
	next.Endpoints = nil
	for _, addr := range addresses {
		next.Endpoints = append(next.Endpoints, plan.Endpoint{Address: netip.AddrPortFrom(addr, 0), Hostname: c.Service, Weight: 1})
	}
	return &next
}

// Asked hears that a workload is about to be given a service's assigned address. It may wait a moment.
func (p *Pipeline) Asked(name string) {
	p.mu.Lock()
	wanted := p.inForce != nil && p.inForce.cluster(plan.RealNameCluster(name)) != nil
	p.mu.Unlock()
	if !wanted {
		return
	}
	r := &p.real
	r.mu.Lock()
	a := r.asked[name]
	if a == nil {
		a = &asking{settled: make(chan struct{})}
		a.settle, r.asked[name] = sync.OnceFunc(func() { close(a.settled) }), a
		time.AfterFunc(realNamePatience, a.settle)
	}
	if time.Since(a.at) > p.opts.ResolveInterval && r.running < maxRealLookups {
		a.at = time.Now()
		r.running++
		go p.lookUpRealName(name, a)
	}
	r.mu.Unlock()
	<-a.settled
}

// lookUpRealName keeps the last answer if DNS fails, but not if it says that there is no such name.
func (p *Pipeline) lookUpRealName(name string, a *asking) {
	ctx, cancel := context.WithTimeout(context.Background(), realNameTimeout)
	defer cancel()
	found, err := lookup(ctx, name)
	p.real.mu.Lock()
	p.real.running--
	p.real.mu.Unlock()
	var answer []netip.Addr
	for _, addr := range found {
		// A local resolver that is steered gives our own answer back.
		if addr = addr.Unmap().WithZone(""); !plan.AssignedRange().Contains(addr) {
			answer = append(answer, addr)
		}
	}
	slices.SortFunc(answer, netip.Addr.Compare)
	if failure, _ := errors.AsType[*net.DNSError](err); answer == nil && (failure == nil || !failure.IsNotFound) {
		a.settle()
		return
	}
	select {
	case p.tasks <- func() { p.setRealName(name, slices.Compact(answer)); a.settle() }:
	case <-ctx.Done():
	}
}

func (p *Pipeline) setRealName(name string, answer []netip.Addr) {
	c := p.wanted.cluster(plan.RealNameCluster(name))
	if c == nil || slices.Equal(answer, p.real.answers[name]) {
		return
	}
	p.real.answers[name] = answer
	p.applyClusters([]*plan.Cluster{withAddresses(c, answer)})
	p.saveAnswers(map[string][]netip.Addr{realPrefix + name: answer})
}
