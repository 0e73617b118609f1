package kubernetes

import (
	"bytes"
	"encoding/json"
	"slices"
	"time"

	"shunt/config/model"
)

// service is a Service with its slices. Either can arrive first.
type service struct {
	model.ObjectName
	object *object
	slices []*object

	// sent holds the data of the slices that were delivered, by name, and pods the names of the pods whose labels were.
	sent map[string][]byte
	pods map[string]bool
	// labelled says that what was delivered came with those labels.
	labelled bool
	// stray says that it has endpoints which its selector does not find, so all the pods of its namespace are read.
	stray bool
	// heldUntil is when the wait ends for the pods of new endpoints. It is zero while all are known.
	heldUntil time.Time
}

func (s *service) selector() (labels model.Labels) {
	if s.object != nil {
		_ = json.Unmarshal([]byte(s.object.shared.Value()), &labels) // It was made from some.
	}
	return labels
}

// demand returns the pods that must be watched for the labels of its endpoints, if any.
func (s *service) demand() (demand, bool) {
	if s.stray {
		return demand{PodSelector: model.PodSelector{Namespace: s.Namespace}, whole: true}, true
	}
	selector := s.selector()
	return demand{PodSelector: model.PodSelector{Namespace: s.Namespace, Labels: selector}}, len(selector) > 0
}

// refresh delivers what has changed of a Service's endpoints.
func (c *cluster) refresh(name model.ObjectName) {
	s := c.services[name]
	if s == nil {
		return
	}
	delete(c.unsettled, name)
	labels, used := c.needs.Endpoints[name]
	if labels {
		c.refreshLabelled(s)
	} else {
		s.labelled, s.stray, s.heldUntil = false, false, time.Time{}
		// The endpoints of a headless Service are what its names mean.
		if used || c.asked == 0 || s.object != nil && s.object.headless {
			c.publish(s, s.slices, nil)
		} else {
			c.publish(s, nil, nil)
		}
	}
	if s.object == nil && len(s.slices)+len(s.sent) == 0 {
		delete(c.services, name)
		delete(c.unsettled, name)
	}
}

// refreshLabelled delivers no endpoint before its pod's labels, since a rule would route it wrongly.
func (c *cluster) refreshLabelled(s *service) {
	d, watched := s.demand()
	listed := !watched || c.pods.covers(d)
	unknown, foreign := c.unknownEndpoints(s, listed)
	if listed && !s.stray && (foreign || !watched && len(unknown) > 0) {
		s.stray, c.needsDiffer, c.dirty[s.ObjectName], c.unsettled[s.ObjectName] = true, true, true, true
		return
	}
	switch c.unsettled[s.ObjectName] = true; {
	case !listed && !s.labelled:
		// The rules that need labels wait for this, and those in force go on without.
		if len(s.sent) > 0 {
			c.publish(s, s.slices, nil)
		}
		return
	case len(unknown) == 0:
		s.heldUntil = time.Time{}
		delete(c.unsettled, s.ObjectName)
	case !s.labelled:
		s.heldUntil = time.Now()
	case time.Now().Before(s.heldUntil):
		return
	// Leaving the new endpoints out could leave none, as when a selector has changed. So all stay
	// as they were for a moment, and after that while the watch on the pods is behind and none would be left.
	case s.heldUntil.IsZero() || !c.pods.follows(d) && !s.hasOthers(unknown):
		s.heldUntil = time.Now().Add(c.source.pace.labels)
		time.AfterFunc(c.source.pace.labels, func() { c.step(func() { c.dirty[s.ObjectName] = true }) })
		return
	}
	s.labelled = true
	c.publish(s, s.slices, unknown)
}

// hasOthers reports whether it has more endpoints than some.
func (s *service) hasOthers(some map[*object][]int) bool {
	return slices.ContainsFunc(s.slices, func(o *object) bool { return len(o.slice.uids) > len(some[o]) })
}

// unknownEndpoints returns, by slice, the indexes of those whose labels are not known. It also reports
// whether any is in a slice that someone else than the controller wrote, and so may be no pod that is selected.
func (c *cluster) unknownEndpoints(s *service, listed bool) (unknown map[*object][]int, foreign bool) {
	unknown = map[*object][]int{}
	for _, o := range s.slices {
		if !o.slice.controlled && s.stray && listed {
			continue // What is none of the namespace's pods has no labels.
		}
		for i, pod := range o.slice.podNames() {
			name := model.ObjectName{Namespace: s.Namespace, Name: pod}
			if (pod != "" || !o.slice.controlled) && !c.pods.knows(name, o.slice.uids[i], o.slice.controlled) {
				unknown[o], foreign = append(unknown[o], i), foreign || !o.slice.controlled
			}
		}
	}
	return unknown, foreign
}

// publish makes some slices, less some endpoints, all that is delivered for a Service.
func (c *cluster) publish(s *service, some []*object, omitted map[*object][]int) {
	if len(some)+len(s.sent) == 0 {
		return
	}
	sent, pods := make(map[string][]byte, len(some)), map[string]bool{}
	for _, o := range some {
		data := o.slice.without(omitted[o])
		if sent[o.Name] = data; !bytes.Equal(data, s.sent[o.Name]) || c.owners[o.ObjectName] != s {
			c.owners[o.ObjectName] = s
			c.send(endpointSlices.kind, o.ObjectName, data)
		}
		if s.labelled || c.source.opts.WorkloadNames && c.watchesPods(s) {
			for _, pod := range o.slice.podNames() {
				pods[pod] = true
			}
		}
	}
	for slice := range s.sent {
		if name := (model.ObjectName{Namespace: s.Namespace, Name: slice}); sent[slice] == nil && c.owners[name] == s {
			delete(c.owners, name)
			c.send(endpointSlices.kind, name, nil)
		}
	}
	delete(pods, "")
	c.pods.use(s, pods)
	s.sent, s.pods = sent, pods
}
