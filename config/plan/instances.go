package plan

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

// instanceGroup keeps pods apart, since most services that select them need not look at them.
type instanceGroup struct {
	namespace string
	pods      bool
}

type instanceSet map[*model.Instance]bool

// instanceIndex finds a group's instances by label.
type instanceIndex struct {
	all instanceSet
	// byLabel holds them by key and value, for the keys that a selector has asked about.
	byLabel map[string]map[string]instanceSet
}

func (p *Planner) addInstance(instance *model.Instance) {
	group := instanceGroup{instance.Namespace, instance.Pod}
	x := p.instances[group]
	if x == nil {
		x = &instanceIndex{instanceSet{}, map[string]map[string]instanceSet{}}
		p.instances[group] = x
	}
	x.all[instance] = true
	for key := range x.byLabel {
		x.file(key, instance)
	}
}

func (p *Planner) removeInstance(instance *model.Instance) {
	x := p.instances[instanceGroup{instance.Namespace, instance.Pod}]
	if x == nil {
		return
	}
	if delete(x.all, instance); len(x.all) == 0 {
		delete(p.instances, instanceGroup{instance.Namespace, instance.Pod})
	}
	for key, byValue := range x.byLabel {
		value := instance.Labels[key]
		if delete(byValue[value], instance); len(byValue[value]) == 0 {
			delete(byValue, value)
		}
	}
}

func (x *instanceIndex) file(key string, instance *model.Instance) {
	if value, ok := instance.Labels[key]; ok {
		if x.byLabel[key][value] == nil {
			x.byLabel[key][value] = instanceSet{}
		}
		x.byLabel[key][value][instance] = true
	}
}

// candidates returns the instances that have the selector's rarest label.
func (x *instanceIndex) candidates(selector model.Labels) instanceSet {
	fewest := x.all
	for key, value := range selector {
		if x.byLabel[key] == nil {
			x.byLabel[key] = map[string]instanceSet{}
			for instance := range x.all {
				x.file(key, instance)
			}
		}
		if set := x.byLabel[key][value]; len(set) < len(fewest) {
			fewest = set
		}
	}
	return fewest
}

// selected returns the instances that a definition's Selector adds.
func (p *Planner) selected(part *model.Service) []*model.Instance {
	if len(part.Selector) == 0 {
		return nil
	}
	var picked []*model.Instance
	for _, pods := range []bool{false, true} {
		x := p.instances[instanceGroup{part.Namespace, pods}]
		if x == nil || pods && part.ListsPods {
			continue
		}
		for instance := range x.candidates(part.Selector) {
			if !instance.Unready && part.Selector.Selects(instance.Labels) {
				picked = append(picked, instance)
			}
		}
	}
	slices.SortFunc(picked, func(a, b *model.Instance) int {
		return cmp.Or(cmp.Compare(a.Origin.File, b.Origin.File), cmp.Compare(a.Origin.Line, b.Origin.Line))
	})
	return picked
}
