package plan

import (
	"slices"
	"time"

	"shunt/config/model"
)

// Finding is what the checks say of an endpoint.
type Finding struct {
	Fitness model.Fitness `json:"fitness"`
	// Cause is a fixed word for the last failure, and Reason has the details.
	// A Healthy endpoint has a Reason only if it cannot be checked.
	Cause  string    `json:"cause,omitempty"`
	Reason string    `json:"reason,omitempty"`
	Since  time.Time `json:"since,omitzero"`
}

// Traits returns those of one of the cluster's endpoints.
func (c *Cluster) Traits(e *Endpoint) model.EndpointTraits {
	if h := c.Policy.Health; h != nil && len(h.Traits) > 0 {
		return h.Traits[model.EndpointKey(e.Hostname, e.Address.Addr(), e.Address.Port())]
	}
	return model.EndpointTraits{}
}

// Fitness is the worse of what is written of an endpoint and what the checks have found.
func (c *Cluster) Fitness(e *Endpoint) model.Fitness {
	return max(c.Traits(e).Declared, c.Findings[e.Address].Fitness)
}

// Band is endpoints among which a balancer picks.
type Band struct {
	// Endpoints are none where a panic refuses the traffic.
	Endpoints []*Endpoint
	Priority  uint32
	// Share is its part of the traffic. One with none stands by.
	Share float64
}

// Bands divides the traffic among the endpoints that are within reach, by their health. The shares add up to 1,
// unless there is no band. Both planes and explain go by it. A nil reachable admits all, and a nil ejected none.
func (c *Cluster) Bands(reachable, ejected func(*Endpoint) bool) []Band {
	var settings model.Health
	if c.Policy.Health != nil {
		settings = *c.Policy.Health
	}
	if c.Policy.Outlier != nil {
		settings.PanicPercent = max(settings.PanicPercent, float64(c.Policy.Outlier.MinHealthPercent))
	}
	all := c.members(reachable, ejected)
	var tiers []members
	for rest := all; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Priority == rest[0].Priority {
			n++
		}
		tiers, rest = append(tiers, rest[:n]), rest[n:]
	}
	var bands []Band
	if settings.Overprovisioning == 0 {
		bands = inTurn(all, tiers, &settings)
	} else {
		bands = spilling(all, tiers, &settings)
	}
	var total float64
	for _, b := range bands {
		total += b.Share
	}
	if total == 0 {
		return nil
	}
	for i := range bands {
		bands[i].Share /= total
	}
	return bands
}

// member is an endpoint with its state.
type member struct {
	*Endpoint
	fitness     model.Fitness
	groupWeight uint32
	group       string
}

type members []member

// members leaves out those whose first check is under way, or lets them pass for healthy if no other can serve.
func (c *Cluster) members(reachable, ejected func(*Endpoint) bool) members {
	all := make(members, 0, len(c.Endpoints))
	for i := range c.Endpoints {
		e := &c.Endpoints[i]
		if reachable != nil && !reachable(e) {
			continue
		}
		traits := c.Traits(e)
		m := member{e, max(traits.Declared, c.Findings[e.Address].Fitness), traits.GroupWeight, traits.Group}
		if ejected != nil && ejected(e) {
			m.fitness = model.Unhealthy
		}
		all = append(all, m)
	}
	if slices.ContainsFunc(all, func(m member) bool { return m.fitness < model.Pending }) {
		return slices.DeleteFunc(all, func(m member) bool { return m.fitness == model.Pending })
	}
	for i := range all {
		if all[i].fitness == model.Pending {
			all[i].fitness = model.Healthy
		}
	}
	return all
}

// part returns the fraction that has a fitness.
func (ms members) part(fitness model.Fitness, byWeight bool) float64 {
	var some, all float64
	for _, m := range ms {
		size := 1.0
		if byWeight {
			size = float64(m.Weight)
		}
		if all += size; m.fitness == fitness {
			some += size
		}
	}
	return some / all
}

// capacity is the fraction of their traffic that those with a fitness can take.
func (ms members) capacity(fitness model.Fitness, settings *model.Health) float64 {
	return min(1, ms.part(fitness, settings.ByWeight)*float64(max(settings.Overprovisioning, 1))/100)
}

func (ms members) panics(settings *model.Health) bool {
	serving := 0
	for _, m := range ms {
		if m.fitness < model.Pending {
			serving++
		}
	}
	return float64(100*serving) < settings.PanicPercent*float64(len(ms))
}

// whole is the band of a tier in panic.
func (ms members) whole(share float64, settings *model.Health) Band {
	band := Band{Priority: ms[0].Priority, Share: share}
	if !settings.FailInPanic {
		for _, m := range ms {
			band.Endpoints = append(band.Endpoints, m.Endpoint)
		}
	}
	return band
}

// bands divides a share among a tier's groups, and gives it to their members of one fitness.
func (ms members) bands(fitness model.Fitness, share float64, settings *model.Health) (bands []Band) {
	groups := []members{ms}
	weighted := slices.ContainsFunc(ms, func(m member) bool { return m.groupWeight > 0 })
	if weighted {
		groups = nil
		index := map[string]int{}
		for _, m := range ms {
			if _, known := index[m.group]; !known {
				index[m.group], groups = len(groups), append(groups, nil)
			}
			groups[index[m.group]] = append(groups[index[m.group]], m)
		}
	}
	var total float64
	for _, group := range groups {
		band := Band{Priority: ms[0].Priority, Share: 1}
		for _, m := range group {
			if m.fitness == fitness {
				band.Endpoints = append(band.Endpoints, m.Endpoint)
			}
		}
		if weighted {
			band.Share = float64(group[0].groupWeight) * group.capacity(fitness, settings)
		}
		if len(band.Endpoints) > 0 && band.Share > 0 {
			bands, total = append(bands, band), total+band.Share
		}
	}
	for i := range bands {
		bands[i].Share *= share / total
	}
	return bands
}

// inTurn gives all the traffic to the first tier that has a healthy endpoint.
func inTurn(all members, tiers []members, settings *model.Health) (bands []Band) {
	share := func() float64 { return float64(1 - min(len(bands), 1)) }
	if all.panics(settings) {
		for _, tier := range tiers {
			bands = append(bands, tier.whole(share(), settings))
		}
		return bands
	}
	for _, fitness := range []model.Fitness{model.Healthy, model.Degraded} {
		for _, tier := range tiers {
			bands = append(bands, tier.bands(fitness, share(), settings)...)
		}
	}
	return bands
}

// spilling gives each tier what it can take, as Envoy does. A tier panics only while all together cannot take everything.
func spilling(all members, tiers []members, settings *model.Health) (bands []Band) {
	const rounding = 1e-9
	var capacity float64
	for _, tier := range tiers {
		capacity += tier.capacity(model.Healthy, settings) + tier.capacity(model.Degraded, settings)
	}
	panics := func(tier members) bool { return capacity < 1-rounding && tier.panics(settings) }
	if !slices.ContainsFunc(tiers, func(tier members) bool { return !panics(tier) }) {
		for _, tier := range tiers {
			bands = append(bands, tier.whole(float64(len(tier))/float64(len(all)), settings))
		}
		return bands
	}
	left := 1.0
	for _, fitness := range []model.Fitness{model.Healthy, model.Degraded} {
		for _, tier := range tiers {
			share := min(left, tier.capacity(fitness, settings))
			if left -= share; left < rounding {
				left = 0
			}
			if !panics(tier) {
				bands = append(bands, tier.bands(fitness, share, settings)...)
			} else if share > 0 {
				bands = append(bands, tier.whole(share, settings))
			}
		}
	}
	return bands
}
