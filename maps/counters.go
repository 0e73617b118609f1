package maps

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
)

// RuleKey names a rule in counters and flows.
type RuleKey struct {
	Service, Rule string
	Port          uint16
	Transport     model.Transport
}

// verdicts are the names of bpf.ShuntOutcome.
var verdicts = [bpf.ShuntOutcomeOUTCOME_COUNT]string{"steered", "passthrough", "proxied", "bypassed", "refused", "overflow"}

// Count is how often a rule has had a verdict.
type Count struct {
	RuleKey
	Verdict string
	Count   uint64
}

// Counts returns those that are above zero.
func (t *Tables) Counts() (counts []Count, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var last uint32
	for index := range t.names {
		last = max(last, index)
	}
	keys, values := make([]uint32, last+1), make([]bpf.ShuntCounter, last+1)
	if _, err := t.objects.Counters.BatchLookup(new(ebpf.MapBatchCursor), keys, values, nil); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil, err
	}
	for index, key := range t.names {
		for outcome, n := range values[index].Outcomes {
			if n > 0 {
				counts = append(counts, Count{key, verdicts[outcome], n})
			}
		}
	}
	return counts, nil
}

// split is a target of a rule that has several.
type split struct {
	rule    RuleKey
	cluster plan.ClusterID
	share   float64
	index   uint32
}

func (p *program) splits(first uint32) (splits []split) {
	for i, action := range p.actions {
		if action.Count < 2 {
			continue
		}
		var below uint32
		for j := action.First; j < action.First+action.Count; j++ {
			bound := p.targets[j].Bound
			splits = append(splits, split{p.rules[i], p.shares[j].cluster, float64(bound-below) / float64(action.Total), first + j})
			below = bound
		}
	}
	return splits
}

// Draw is how often a rule with several destinations has drawn one, since its port's rules last changed.
type Draw struct {
	RuleKey
	Destination plan.ClusterID
	// Share is the fraction that its weight gives it.
	Share float64
	Count uint64
}

// Draws returns one entry for each rule and destination.
func (t *Tables) Draws() (draws []Draw, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := map[Draw]int{}
	for _, f := range t.frontends {
		for _, s := range f.splits {
			var n uint64
			if err := t.objects.Draws.Lookup(s.index, &n); err != nil {
				return nil, err
			}
			key := Draw{RuleKey: s.rule, Destination: s.cluster}
			if _, seen := at[key]; !seen {
				at[key], draws = len(draws), append(draws, Draw{RuleKey: s.rule, Destination: s.cluster, Share: s.share})
			}
			draws[at[key]].Count += n
		}
	}
	return draws, nil
}

// Usage is how full a table is.
type Usage struct {
	Table      string
	Used, Size int
}

// Usage reports on the rule tables.
func (t *Tables) Usage() []Usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	of := func(name string, a *arena) Usage { return Usage{name, a.used, a.full.Size} }
	a := &t.arenas
	return []Usage{
		of("ports", a.heads), of("conditions", a.tests), of("rules", a.actions), of("targets", a.targets),
		of("destinations", a.clusters), of("pools", a.pools), of("endpoints", a.endpoints), of("counters", a.counters),
	}
}

// InsertFailures counts the records for which the programs found no room.
func (t *Tables) InsertFailures() (n uint64) {
	_ = t.objects.InsertFailures.Get(&n) // Its size is fixed by the C source.
	return n
}

// Flow is one verdict of the kernel.
type Flow struct {
	RuleKey
	Verdict string
	// Workload is the id of the caller's enrolled cgroup.
	Workload        uint64
	Source          netip.Addr
	Dialled, Chosen netip.AddrPort
}

// Watch reports verdicts until ctx ends. The kernel records none at other times. Only one may run at once.
func (t *Tables) Watch(ctx context.Context, report func(Flow)) error {
	reader, err := ringbuf.NewReader(t.objects.Flows)
	if err != nil {
		return err
	}
	defer reader.Close()
	var record ringbuf.Record
	for reader.AvailableBytes() > 0 && reader.ReadInto(&record) == nil { // What the last watcher left.
	}
	defer context.AfterFunc(ctx, func() { _ = reader.Close() })()
	if err := t.objects.Watching.Set(uint32(1)); err != nil {
		return err
	}
	defer func() { _ = t.objects.Watching.Set(uint32(0)) }()
	for {
		var flow bpf.ShuntFlow
		if err := reader.ReadInto(&record); ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		if _, err := binary.Decode(record.RawSample, binary.NativeEndian, &flow); err != nil {
			return err
		}
		t.mu.Lock()
		rule := t.names[flow.Counter]
		t.mu.Unlock()
		report(Flow{rule, verdicts[flow.Outcome], flow.Workload, fromAddress(flow.Source), fromSocket(flow.Dialled), fromSocket(flow.Chosen)})
	}
}
