package kubernetes

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"

	"shunt/config/model"
	"shunt/daemon/source"
)

// cluster holds the Services and their slices, and delivers what the rules need of those, of pods and of nodes.
//
// Every Service is delivered, since any may be named or looked up. Every slice is kept, as kube-proxy keeps them, but
// delivered only for a Service that is in use. Other nodes and their pods are not even watched unless a rule needs them.
type cluster struct {
	source *Source

	mu sync.Mutex
	// ctx and deliver are those of Run. ready says that the rules, the Services and the slices have been listed.
	ctx     context.Context
	deliver source.Sink
	ready   bool
	pending []source.Change

	// needs are the last that were asked for. asked counts those, and met is the last count that was told as met.
	needs       model.Needs
	asked, met  uint64
	synced      bool
	needsDiffer bool

	services map[model.ObjectName]*service
	// dirty are to be looked at before the step ends. unsettled have endpoints whose pods are not known.
	dirty, unsettled map[model.ObjectName]bool
	// owners says for which Service each slice was last delivered.
	owners map[model.ObjectName]*service

	pods  *podTable
	nodes *watcher
	// secrets are those of whole namespaces, and named what the needs ask for beside them.
	secrets []*watcher
	named   map[resource]*namedWatch
}

func newCluster(s *Source) *cluster {
	c := &cluster{
		source: s, services: map[model.ObjectName]*service{}, owners: map[model.ObjectName]*service{},
		dirty: map[model.ObjectName]bool{}, unsettled: map[model.ObjectName]bool{}, named: map[resource]*namedWatch{},
		// These hold for a user of the source that never says what it needs.
		needs: model.Needs{Pods: []model.PodSelector{{}}, Nodes: true},
	}
	c.pods = newPodTable(c)
	return c
}

// Want implements source.Selective.
func (s *Source) Want(needs model.Needs) (serial uint64) {
	c := s.cluster
	c.step(func() {
		for name := range c.services {
			labels, used := needs.Endpoints[name]
			if hadLabels, wasUsed := c.needs.Endpoints[name]; labels != hadLabels || used != wasUsed || c.asked == 0 {
				c.dirty[name] = true
			}
		}
		c.asked++
		c.needs, c.needsDiffer, serial = needs, true, c.asked
	})
	return serial
}

// step makes a change, and delivers all that follows from it in one batch.
func (c *cluster) step(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if change(); c.deliver == nil { // No watcher may start unless Run will wait for it.
		return
	}
	for c.ready && (c.needsDiffer || len(c.dirty) > 0) {
		if c.needsDiffer {
			c.needsDiffer = false
			c.pods.rewatch()
			c.rewatchNodes()
			c.rewatchNamed()
		}
		dirty := c.dirty
		c.dirty = map[model.ObjectName]bool{}
		for name := range dirty {
			c.refresh(name)
		}
	}
	c.pods.flush()
	batch := source.Batch{Changes: c.pending}
	if c.pending = nil; (!c.synced || c.met < c.asked) && c.isWhole() {
		batch.Synced, batch.Meets = !c.synced, c.asked
		c.synced, c.met = true, c.asked
		c.source.writer.wake()
	}
	if len(batch.Changes) > 0 || batch.Synced || batch.Meets > 0 {
		c.deliver(batch)
	}
}

// isWhole reports whether all that is needed has been delivered.
func (c *cluster) isWhole() bool {
	if !c.ready || c.nodes != nil && !c.nodes.listed.Load() || !c.hasNamed() {
		return false
	}
	for name := range c.unsettled {
		if !c.services[name].labelled {
			return false
		}
	}
	return !slices.ContainsFunc(c.needs.Pods, func(s model.PodSelector) bool { return !c.pods.covers(demand{PodSelector: s, whole: true}) })
}

// watch starts a watcher whose objects are inputs as they are.
func (c *cluster) watch(w *watcher) *watcher {
	w.within = c.step
	also := w.changed
	w.changed = func(old, next *object) {
		c.source.writer.wake()
		if c.pending = append(c.pending, c.source.changeOf(w.resource, old, next)...); also != nil {
			also(old, next)
		}
	}
	return c.source.start(c.ctx, w)
}

func (c *cluster) rewatchNodes() {
	switch {
	case c.needs.Nodes && c.nodes == nil:
		others := nodes
		others.fields = otherThan("metadata.name", c.source.opts.NodeName)
		c.nodes = c.source.start(c.ctx, &watcher{resource: others, trim: trimOtherNode, changed: c.nodeChanged, within: c.step})
	case !c.needs.Nodes && c.nodes != nil:
		c.nodes.abandon()
		c.nodes = nil
	}
}

func (c *cluster) nodeChanged(old, next *object) {
	for _, change := range c.source.changeOf(nodes, old, next) {
		c.send(nodes.kind, nameOf(old, next), change.Data)
	}
}

func nameOf(old, next *object) model.ObjectName { return cmp.Or(next, old).ObjectName }

// touch returns the record of a Service, which may have only slices, and has it looked at.
func (c *cluster) touch(name model.ObjectName) *service {
	if c.dirty[name] = true; c.services[name] == nil {
		c.services[name] = &service{ObjectName: name}
	}
	return c.services[name]
}

func (c *cluster) serviceChanged(old, next *object) {
	s := c.touch(nameOf(old, next))
	if s.object = next; c.watchesPods(s) && (old == nil || next == nil || old.shared != next.shared) {
		c.needsDiffer = true
	}
}

// serviceOf returns the Service that an input is, if it is one.
func (c *cluster) serviceOf(input string) *object {
	rest, isService := strings.CutPrefix(input, inputName(services.kind, model.ObjectName{}))
	namespace, name, _ := strings.Cut(rest, "/")
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.services[model.ObjectName{Namespace: namespace, Name: name}]; isService && s != nil {
		return s.object
	}
	return nil
}

func (c *cluster) sliceChanged(old, next *object) {
	if old != nil {
		s := c.touch(model.ObjectName{Namespace: old.Namespace, Name: old.slice.service})
		s.slices = slices.DeleteFunc(s.slices, func(o *object) bool { return o == old })
	}
	if next != nil {
		s := c.touch(model.ObjectName{Namespace: next.Namespace, Name: next.slice.service})
		s.slices = append(s.slices, next)
	}
}

// send delivers an input that the needs call for with the step's batch. No data deletes it.
func (c *cluster) send(kind string, name model.ObjectName, data []byte) {
	c.pending = append(c.pending, source.Change{Name: inputName(kind, name), Data: data, FromAPI: true, Deleted: data == nil, Wanted: true})
}
