package upstream

import (
	"math"
	"net/netip"
	"sync/atomic"

	"shunt/config/model"
)

// tally is an endpoint's tries in this interval: all of them in the low half, and the failures in the high.
type tally struct{ atomic.Uint64 }

func (t *tally) count(failed bool) {
	if failed {
		t.Add(1<<32 | 1)
	} else {
		t.Add(1)
	}
}

// rate is what a tally came to.
type rate struct {
	address netip.AddrPort
	tries   uint32
	// success is a percentage.
	success float64
}

func (t *tally) take(rates []rate, address netip.AddrPort) []rate {
	both := t.Swap(0)
	if tries := uint32(both); tries > 0 {
		return append(rates, rate{address, tries, 100 * float64(tries-uint32(both>>32)) / float64(tries)})
	}
	return rates
}

func testsRates(policy *model.Outlier) bool {
	return policy.SuccessRate != nil || policy.FailureRate != nil
}

// testRatesLocked ends an interval, and reports whether it had any traffic.
func (s *state) testRatesLocked(c *Cluster, policy *model.Outlier) (busy bool) {
	var answers, connections []rate
	for address, h := range s.hosts {
		answers, connections = h.answers.take(answers, address), h.connections.take(connections, address)
	}
	for i, rates := range [][]rate{answers, connections} {
		enforced := func(test *model.RateTest) uint32 { return [...]uint32{test.Enforced, test.EnforcedLocal}[i] }
		if test := policy.SuccessRate; test != nil {
			judged := s.enough(rates, test)
			var mean, variance float64
			for _, r := range judged {
				mean += r.success / float64(len(judged))
			}
			for _, r := range judged {
				variance += (r.success - mean) * (r.success - mean) / float64(len(judged))
			}
			const rounding = 1e-9
			for _, r := range judged {
				if r.success < mean-test.Threshold*math.Sqrt(variance)-rounding && comesUp(enforced(test)) {
					c.ejectLocked(r.address, s.hosts[r.address], policy)
				}
			}
		}
		if test := policy.FailureRate; test != nil {
			for _, r := range s.enough(rates, test) {
				if 100-r.success >= test.Threshold && comesUp(enforced(test)) {
					c.ejectLocked(r.address, s.hosts[r.address], policy)
				}
			}
		}
	}
	return len(answers)+len(connections) > 0
}

// enough returns the rates that a test may judge.
func (s *state) enough(rates []rate, test *model.RateTest) (judged []rate) {
	for _, r := range rates {
		if r.tries >= test.MinRequests && !s.hosts[r.address].ejected {
			judged = append(judged, r)
		}
	}
	if len(judged) < int(test.MinEndpoints) {
		return nil
	}
	return judged
}
