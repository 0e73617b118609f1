package main

import (
	"math"
	"math/rand/v2"
	"testing"
)

// host gives the slowness of each slice: a mood that lasts for many, noise, and now and then a stall.
type host struct {
	*rand.Rand
	mood float64
}

func (h *host) next() float64 {
	if h.mood == 0 || h.IntN(50) == 0 {
		h.mood = 1 + h.Float64()/2
	}
	slowness := h.mood * math.Exp(h.NormFloat64()/10)
	if h.IntN(50) == 0 {
		slowness *= 2
	}
	return slowness
}

// pairs returns the costs of two contenders that take turns in a random order.
func (h *host) pairs(rounds int, ratio float64) (own, rival []float64) {
	for range rounds {
		a, b := h.next(), h.next()
		if h.IntN(2) == 0 {
			a, b = b, a
		}
		own, rival = append(own, ratio*a), append(rival, b)
	}
	return own, rival
}

func TestIntervalsHoldTheTruthNineteenTimesInTwenty(t *testing.T) {
	const trials, truth = 1000, 0.8
	for name, estimate := range map[string]func(h *host, rounds int) interval{
		"totals":    func(h *host, rounds int) interval { return ratioOfTotals(h.pairs(rounds, truth)) },
		"geometric": func(h *host, rounds int) interval { return geometricRatio(h.pairs(rounds, truth)) },
		"added": func(h *host, rounds int) interval {
			var own, rival, base []float64
			for range rounds {
				costs := [3]float64{h.next(), h.next(), h.next()}
				order := h.Perm(3)
				own, rival, base = append(own, (1+truth)*costs[order[0]]), append(rival, 2*costs[order[1]]), append(base, costs[order[2]])
			}
			return ratioOfTotals(minus(own, base), minus(rival, base))
		},
		"median": func(h *host, rounds int) interval {
			values := make([]float64, rounds)
			for i := range values {
				values[i] = truth * math.Exp(h.NormFloat64())
			}
			return medianOf(values)
		},
	} {
		for _, rounds := range []int{6, 33, 200} {
			h, held := &host{Rand: rand.New(rand.NewPCG(1, uint64(rounds)))}, 0
			for range trials {
				if i := estimate(h, rounds); i.low <= truth && truth <= i.high {
					held++
				}
			}
			// An interval that always holds it is too wide to be of use.
			if held < 930 || held > 980 {
				t.Errorf("%s, %d rounds: %d of %d intervals hold the truth", name, rounds, held, trials)
			}
		}
	}
}

func TestTotalsCountARareCost(t *testing.T) {
	var own, rival []float64
	for i := range 200 {
		if own, rival = append(own, 1), append(rival, 1); i%10 == 0 {
			own[i] = 3
		}
	}
	if got := ratioOfTotals(own, rival); math.Abs(got.value-1.2) > 1e-9 || got.against(1, true) != missed {
		t.Errorf("got %v", got)
	}
}

func TestTooLittleEvidenceResolvesNothing(t *testing.T) {
	for name, i := range map[string]interval{
		"a rival that adds about nothing": ratioOfTotals([]float64{1, 1, 1, 1}, []float64{3, -2, 2, -1}),
		"a rival that adds less":          ratioOfTotals([]float64{1, 1, 1}, []float64{-2, -2, -2}),
		"one total":                       ratioOfTotals([]float64{1}, []float64{2}),
		"one pair":                        geometricRatio([]float64{1}, []float64{2}),
		"a median of five":                medianOf([]float64{0.1, 0.2, 0.3, 0.4, 0.5}),
	} {
		if got := i.against(1, true); got != unresolved {
			t.Errorf("%s: %v is %s", name, i, got)
		}
	}
}

func TestVerdictIsOfTheWholeInterval(t *testing.T) {
	i := interval{0.8, 0.75, 0.85}
	for _, c := range []struct {
		target       float64
		less, higher verdict
	}{{0.7, missed, met}, {0.75, unresolved, met}, {0.78, unresolved, unresolved}, {0.82, unresolved, unresolved}, {0.85, met, unresolved}, {0.9, met, missed}} {
		if less, higher := i.against(c.target, true), i.against(c.target, false); less != c.less || higher != c.higher {
			t.Errorf("at most %v: %s; at least: %s", c.target, less, higher)
		}
	}
}
