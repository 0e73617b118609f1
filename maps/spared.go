package maps

import (
	"fmt"

	"shunt/config/plan"
)

// UpdateSpared spares some addresses and releases others, and touches no other entry. It calls before as Apply does.
func (t *Tables) UpdateSpared(changes plan.Spared, before func()) error {
	return t.change(func(u *update) error { return u.updateSpared(changes, before) })
}

func (u *update) updateSpared(changes plan.Spared, before func()) (err error) {
	u.nextCounters = map[RuleKey]counter{}
	staged := map[plan.FrontendKey]*frontend{}
	for key, f := range changes {
		if old := u.frontends[key]; old != nil && old.sparedCounter == 0 {
			return fmt.Errorf("%s is steered, so only a new plan can change it", key)
		}
		if f == nil {
			continue
		}
		if !f.Spared || len(f.Rules) != 1 || len(f.Rules[0].Targets) > 0 {
			return fmt.Errorf("%s would be steered, which takes a new plan", key)
		}
		if staged[key], err = u.stageFrontend(nil, f); err != nil {
			return err
		}
	}
	if err := u.flush(); err != nil {
		return err
	}
	if err := u.addKeys(staged); err != nil {
		return err
	}
	if before != nil {
		before()
	}
	for key, c := range u.nextCounters {
		c.users += u.counters[key].users
		u.counters[key], u.names[c.first] = c, key
	}
	for key := range changes {
		u.publishSpared(key, u.frontends[key], staged[key])
	}
	return nil
}

// publishSpared replaces a spared frontend, where either side may be nil.
func (u *update) publishSpared(key plan.FrontendKey, old, next *frontend) {
	if next != nil {
		u.heads.at[next.slot.first].Store(next.head)
		u.frontends[key] = next
	}
	if old == nil {
		return
	}
	if next == nil {
		u.removeKey(key)
		u.retire(old.slot)
		delete(u.frontends, key)
	}
	if next != old {
		u.retire(old.tests, old.actions, old.targets)
	}
	rule := u.names[old.sparedCounter]
	c := u.counters[rule]
	c.users--
	if u.counters[rule] = c; c.users == 0 {
		delete(u.counters, rule)
		delete(u.names, c.first)
		u.retire(c.extent)
	}
}
