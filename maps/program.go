package maps

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
)

const (
	actionFlag = uint32(bpf.ShuntFlagFLAG_ACTION)
	// maxTests is how many conditions the kernel walks for one connect.
	maxTests = int(bpf.ShuntFlagFLAG_WALK_ROOT * bpf.ShuntFlagFLAG_WALK_ROOT)
)

// program is a Frontend's rules as tests and jumps. Its indexes are its own:
// test i is jump i+1, and action i is i with actionFlag.
type program struct {
	entry uint32
	// flags go into its head.
	flags uint32
	tests []bpf.ShuntTest
	// Each rule has one action, whose Counter is not set yet.
	actions []bpf.ShuntAction
	rules   []RuleKey
	// targets have no Cluster yet.
	targets []bpf.ShuntTarget
	shares  []share
}

// share is what a target of the kernel's stands for.
type share struct {
	cluster plan.ClusterID
	weight  uint32
}

func compileProgram(f *plan.Frontend) (*program, error) {
	p := new(program)
	if f.Loopback {
		p.flags |= uint32(bpf.ShuntFlagFLAG_LOOPBACK)
	}
	if f.Again {
		p.flags |= uint32(bpf.ShuntFlagFLAG_AGAIN)
	}
	for _, rule := range f.Rules {
		p.addAction(f, rule)
	}
	// Backwards, so that each test knows where it leads.
	for i, rule := range slices.Backward(f.Rules) {
		miss, next := p.entry, uint32(i)|actionFlag
		for _, trait := range traitsOf(rule.Source) {
			next = p.addTest(bpf.ShuntTest{Kind: bpf.ShuntTestKindTEST_TRAIT, Trait: trait, Yes: next, No: miss})
		}
		next = p.addSubnets(bpf.ShuntTestKindTEST_SOURCE, rule.SourceSubnets, next, miss)
		p.entry = p.addSubnets(bpf.ShuntTestKindTEST_DESTINATION, rule.DestinationSubnets, next, miss)
	}
	if len(p.tests) > maxTests {
		return nil, fmt.Errorf("%s: the rules of %s have %d conditions, and the kernel's limit on conditions per port is %d", f.Origin, f.Service, len(p.tests), maxTests)
	}
	return p, nil
}

func (p *program) addAction(f *plan.Frontend, rule *plan.L4Rule) {
	action := bpf.ShuntAction{First: uint32(len(p.targets)), Count: uint32(len(rule.Targets))}
	switch rule.Verdict {
	case plan.Balance:
		action.Verdict = bpf.ShuntVerdictVERDICT_BALANCE
	case plan.Passthrough:
		action.Verdict = bpf.ShuntVerdictVERDICT_PASSTHROUGH
	case plan.Refuse:
		action.Verdict = bpf.ShuntVerdictVERDICT_REFUSE
	case plan.Proxy:
		if action.Verdict = bpf.ShuntVerdictVERDICT_PROXY; rule.NeverBypass {
			action.Verdict = bpf.ShuntVerdictVERDICT_PROXY_ONLY
		}
	}
	switch rule.Lapse {
	case plan.LapsesNever:
	case plan.LapsesAlways:
		action.Lapse = bpf.ShuntLapseLAPSE_ALWAYS
	case plan.LapsesWithoutProxy:
		action.Lapse = bpf.ShuntLapseLAPSE_WITHOUT_PROXY
	}
	weights := make([]uint32, len(rule.Targets))
	for i, target := range rule.Targets {
		weights[i] = target.Weight
		p.shares = append(p.shares, share{target.Cluster, target.Weight})
	}
	for _, weight := range reduce(weights) {
		action.Total += weight
		p.targets = append(p.targets, bpf.ShuntTarget{Bound: action.Total})
	}
	p.actions = append(p.actions, action)
	p.rules = append(p.rules, ruleKey(f, rule))
}

func ruleKey(f *plan.Frontend, rule *plan.L4Rule) RuleKey {
	return RuleKey{Service: f.Service, Rule: rule.Name, Port: f.Key.Port, Transport: f.Key.Transport}
}

func (p *program) addTest(test bpf.ShuntTest) uint32 {
	p.tests = append(p.tests, test)
	return uint32(len(p.tests))
}

// addSubnets returns the first of some tests that lead to yes if any subnet holds the address.
func (p *program) addSubnets(kind bpf.ShuntTestKind, subnets []netip.Prefix, yes, no uint32) uint32 {
	if len(subnets) == 0 {
		return yes
	}
	for _, subnet := range slices.Backward(subnets) {
		no = p.addTest(bpf.ShuntTest{Kind: kind, Value: toAddress(subnet.Masked().Addr()), Mask: maskOf(subnet), Yes: yes, No: no})
	}
	return no
}

// traitsOf returns what a caller must have, in a fixed order.
func traitsOf(source model.Source) (traits []uint64) {
	if source.Namespace != "" {
		traits = append(traits, fingerprint("namespace", source.Namespace))
	}
	for _, key := range slices.Sorted(maps.Keys(source.Labels)) {
		traits = append(traits, fingerprint("label", key, source.Labels[key]))
	}
	return traits
}

// digest covers the counters and clusters too, once they are set.
func (p *program) digest() (d digest) {
	d.add(uint64(p.entry), uint64(p.flags))
	for _, t := range p.tests {
		d.add(hashAddress(t.Value, 0), hashAddress(t.Mask, 0), t.Trait, uint64(t.Yes), uint64(t.No), uint64(t.Kind))
	}
	for _, a := range p.actions {
		d.add(uint64(a.Verdict), uint64(a.Counter), uint64(a.Count), uint64(a.Lapse))
	}
	for i, t := range p.targets {
		d.add(uint64(p.shares[i].weight), uint64(t.Cluster))
	}
	return d
}

// relocate moves the program to its place in the kernel's arrays, and returns its head.
func (p *program) relocate(tests, actions, targets uint32) uint64 {
	move := func(jump uint32) uint32 {
		switch {
		case jump&actionFlag != 0:
			return jump + actions
		case jump != 0:
			return jump - 1 + tests
		}
		return 0
	}
	for i := range p.tests {
		p.tests[i].Yes, p.tests[i].No = move(p.tests[i].Yes), move(p.tests[i].No)
	}
	for i := range p.actions {
		p.actions[i].First += targets
	}
	// With no rules it leads to action 0, which is none: a head of 0 would let a wider range decide.
	return uint64(cmp.Or(move(p.entry), actionFlag) | p.flags)
}
