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
	// realNamePatience is how long a query waits for a name's first real addresses, well within a stub's own patience.
	realNamePatience = 2 * time.Second
	realNameTimeout  = 10 * time.Second
	// maxRealLookups bounds those that are under way. Others wait their turn.
	maxRealLookups = 256
	// realPrefix sets these answers apart from endpoints' in the journal.
	realPrefix = "real/"
)

// realNames are where DNS has the names that were given an assigned address.
// One is looked up only when a workload asks for it, as that workload would have done.
type realNames struct {
	// answers belong to the pipeline's goroutine.
	answers map[string][]netip.Addr

	mu    sync.Mutex
	asked map[string]*asking
	turns chan struct{}
}

type asking struct {
	// at is when DNS last gave an answer, or said that there is none.
	at time.Time
	// done is closed when the look-up that is under way has taken effect. It is nil if there is none.
	done chan struct{}
	// late says that a query has waited in vain, so that a silent resolver slows only the first.
	late bool
}

// restore takes its own out of the last run's answers.
func (r *realNames) restore(saved map[string][]netip.Addr) {
	r.answers, r.asked = map[string][]netip.Addr{}, map[string]*asking{}
	r.turns = make(chan struct{}, maxRealLookups)
	for key, answer := range saved {
		if name, own := strings.CutPrefix(key, realPrefix); own {
			r.answers[name] = answer
			delete(saved, key)
		}
	}
}

// forgetRealNames drops those of the clusters that are gone, among some changes.
func (p *Pipeline) forgetRealNames(changes map[plan.ClusterID]*plan.Cluster) {
	p.real.mu.Lock()
	defer p.real.mu.Unlock()
	for id, c := range changes {
		if name, isReal := strings.CutSuffix(string(id), string(plan.RealNameCluster(""))); isReal && c == nil {
			delete(p.real.asked, name)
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
	wanted := p.inForce != nil && p.inForce.Clusters.Get(plan.RealNameCluster(name)) != nil
	p.mu.Unlock()
	if !wanted {
		return
	}
	r := &p.real
	r.mu.Lock()
	a := r.asked[name]
	if a == nil {
		a = new(asking)
		r.asked[name] = a
	}
	if a.done == nil && time.Since(a.at) > p.opts.ResolveInterval {
		a.done = make(chan struct{})
		go func() {
			answered := p.lookUpRealName(name)
			r.mu.Lock()
			defer r.mu.Unlock()
			if close(a.done); answered {
				a.at = time.Now()
			}
			a.done = nil
		}()
	}
	done, waits := a.done, a.at.IsZero() && !a.late
	r.mu.Unlock()
	if !waits {
		return
	}
	select {
	case <-done:
	case <-time.After(realNamePatience):
		r.mu.Lock()
		defer r.mu.Unlock()
		a.late = true
	}
}

// lookUpRealName reports false, and keeps the last answer, if DNS fails. That there is no such name is an answer.
func (p *Pipeline) lookUpRealName(name string) bool {
	p.real.turns <- struct{}{}
	ctx, cancel := context.WithTimeout(context.Background(), realNameTimeout)
	defer cancel()
	found, err := lookup(ctx, name)
	<-p.real.turns
	var answer []netip.Addr
	for _, addr := range found {
		// A local resolver that is steered gives our own answer back.
		if addr = addr.Unmap().WithZone(""); !plan.AssignedRange().Contains(addr) {
			answer = append(answer, addr)
		}
	}
	slices.SortFunc(answer, netip.Addr.Compare)
	if failure, _ := errors.AsType[*net.DNSError](err); answer == nil && (failure == nil || !failure.IsNotFound) {
		return false
	}
	set := make(chan struct{})
	select {
	case p.tasks <- func() { p.setRealName(name, slices.Compact(answer)); close(set) }:
		<-set
		return true
	case <-ctx.Done():
		return false
	}
}

func (p *Pipeline) setRealName(name string, answer []netip.Addr) {
	c := p.wanted.Clusters.Get(plan.RealNameCluster(name))
	if c == nil || slices.Equal(answer, p.real.answers[name]) {
		return
	}
	p.real.answers[name] = answer
	p.applyClusters([]*plan.Cluster{withAddresses(c, answer)})
	p.saveAnswers(map[string][]netip.Addr{realPrefix + name: answer})
}
