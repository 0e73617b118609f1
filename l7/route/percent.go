package route

import (
	"shunt/config/model"
	"shunt/config/plan"
)

// Percent returns how often a chance comes up, with its runtime key applied.
func (r *Router) Percent(chance model.Chance) float64 { return r.percent(chance) }

// Percents returns how often each of some targets is drawn.
func (r *Router) Percents(targets []plan.Target) (percents []float64) {
	if len(targets) == 1 {
		return []float64{100}
	}
	weights, total := r.weights(nil, targets)
	for _, weight := range weights {
		percents = append(percents, 100*float64(weight)/float64(max(total, 1)))
	}
	return percents
}
