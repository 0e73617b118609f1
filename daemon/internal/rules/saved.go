package rules

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"shunt/config"
	"shunt/config/plan"
	"shunt/daemon/internal/journal"
)

// Beside the inputs, the journal has entries of no source, whose names no input can have.
const (
	// syncedEntry, with a source's name, says that the journal holds all of that source's inputs.
	syncedEntry = "\x00synced "
	// answerEntry, with a host name, holds its addresses.
	answerEntry = "\x00answer "
	// assignedEntry holds the addresses that were made up for services. reassignedEntry, with a name, holds one that differs from those, or nothing.
	assignedEntry   = "\x00assigned"
	reassignedEntry = "\x00reassigned "
	// provenEntry holds the name of the last instance that has followed the required source.
	provenEntry = "\x00proven"
)

// restore makes a store with the last run's inputs, and returns that run's DNS answers.
func (p *Pipeline) restore() map[string][]netip.Addr {
	var err error
	if p.saved, err = journal.Read(p.opts.Journal); err != nil {
		p.log.Warn("cannot restore the last run's rules", "error", err)
	}
	p.opts.Health.Known = savedFindings(p.saved)
	p.proof.recorded = string(p.saved[provenEntry].Data) == p.opts.Instance
	p.proof.given.Store(p.proof.recorded)
	p.opts.Config.Assigned = restoreAddresses(p.saved)
	p.store = config.NewStore(p.opts.Config)

	clear(p.owners)
	feeds := map[string]*feed{}
	for _, f := range p.feeds {
		feeds[f.source.Name()], f.inputs = f, 0
		_, f.restored = p.saved[syncedEntry+f.source.Name()]
	}
	answers := map[string][]netip.Addr{}
	for name, entry := range p.saved {
		if f := feeds[entry.Source]; f != nil {
			p.store.Put(inputOf(entry))
			p.owners[name] = f
			f.inputs++
			continue
		}
		var answer []netip.Addr
		if host, ok := strings.CutPrefix(name, answerEntry); ok && json.Unmarshal(entry.Data, &answer) == nil {
			answers[host] = answer
		}
		if feeds[strings.TrimPrefix(name, syncedEntry)] == nil && name != provenEntry {
			delete(p.saved, name)
		}
	}
	return answers
}

func inputOf(entry journal.Entry) config.Input {
	return config.Input{Name: entry.Name, Data: entry.Data, FromAPI: entry.FromAPI}
}

// savedPlan returns the plan of the last run's inputs, or nil if there were none.
func (p *Pipeline) savedPlan() *plan.Revision {
	if len(p.saved) == 0 {
		return nil
	}
	store := config.NewStore(p.opts.Config)
	for _, entry := range p.saved {
		if entry.Source != "" {
			store.Put(inputOf(entry))
		}
	}
	return p.resolveOther(store)
}

func (p *Pipeline) openJournal() {
	p.journal = journal.Create(p.opts.Journal, slices.Collect(maps.Values(p.saved)), p.log)
	p.saved = nil
	for name := range p.real.answers {
		if p.wanted.Clusters.Get(plan.RealNameCluster(name)) == nil {
			p.forgetRealNames(map[plan.ClusterID]*plan.Cluster{plan.RealNameCluster(name): nil})
		}
	}
	p.save()
}

// save records the inputs that have come into force. Refused ones wait, so that a restart finds rules that fit.
func (p *Pipeline) save() {
	if !p.proof.recorded && p.Proven() {
		p.proof.recorded = true
		p.journal.Put(journal.Entry{Name: provenEntry, Data: []byte(p.opts.Instance)})
	}
	if p.saveFindings(); p.behind {
		return
	}
	p.saveAddresses()
	for name := range p.unsaved {
		input, inForce := p.store.Input(name)
		if owner := p.owners[name]; inForce && owner != nil && owner.source != nil {
			p.journal.Put(journal.Entry{Name: name, Source: owner.source.Name(), FromAPI: input.FromAPI, Data: input.Data})
		} else {
			p.journal.Delete(name)
		}
	}
	if len(p.unsaved) > 0 {
		p.unsaved = map[string]bool{} // Not clear: ranging over a map costs its largest size.
	}
	for _, f := range p.feeds {
		if f.taken && !f.restored {
			f.restored = true
			p.journal.Put(journal.Entry{Name: syncedEntry + f.source.Name()})
		}
	}
}

// savedAddresses are the assigned ones as the journal has them: whole in one entry, and as they are now.
type savedAddresses struct {
	whole, latest plan.Map[string, netip.Addr]
	written       bool
}

// restoreAddresses leaves out what does not decode, which is made afresh.
func restoreAddresses(saved map[string]journal.Entry) map[string]netip.Addr {
	var whole map[string]netip.Addr
	_ = json.Unmarshal(saved[assignedEntry].Data, &whole)
	all := map[string]netip.Addr{}
	maps.Copy(all, whole)
	for key, entry := range saved {
		if name, is := strings.CutPrefix(key, reassignedEntry); is {
			if all[name], _ = netip.ParseAddr(string(entry.Data)); !all[name].IsValid() {
				delete(all, name)
			}
		}
	}
	return all
}

func (p *Pipeline) saveAddresses() {
	a, next := &p.assigned, p.wanted.Assigned
	if !a.written {
		a.whole, a.latest, a.written = next, next, true
		p.saveJSON(assignedEntry, maps.Collect(next.All()))
	}
	plan.Changes(a.latest, next, func(name string, _, address netip.Addr) {
		if address == a.whole.Get(name) {
			p.journal.Delete(reassignedEntry + name)
		} else {
			text, _ := address.MarshalText() // It never fails.
			p.journal.Put(journal.Entry{Name: reassignedEntry + name, Data: text})
		}
	})
	a.latest = next
}

func (p *Pipeline) saveAnswers(answers map[string][]netip.Addr) {
	for host, answer := range answers {
		if answer == nil {
			p.journal.Delete(answerEntry + host)
		} else {
			p.saveJSON(answerEntry+host, answer)
		}
	}
}

func (p *Pipeline) saveJSON(name string, value any) {
	if data, err := json.Marshal(value); err == nil {
		p.journal.Put(journal.Entry{Name: name, Data: data})
	}
}

// Empty reports whether there is no input, read or restored. It is for after Close.
func (p *Pipeline) Empty() bool { return len(p.owners) == 0 }
