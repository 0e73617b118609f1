package kubernetes

import (
	"bytes"
	"cmp"
	"slices"

	"shunt/config/model"
)

// podTable delivers pods: the labels of those that are endpoints, and the whole of those that a rule selects.
type podTable struct {
	*cluster
	watches []*podWatch
	// selectors holds, by namespace, those whose pods are delivered whole.
	selectors map[string][]model.Labels

	used  map[model.ObjectName]*usedPod
	sent  map[model.ObjectName][]byte
	dirty map[model.ObjectName]bool
	// stirred holds the namespaces in which pods have come or gone during this step.
	stirred map[string]bool
	// namespaces holds their labels, with identity on.
	namespaces map[string]model.Labels
}

func newPodTable(c *cluster) *podTable {
	return &podTable{
		cluster: c, used: map[model.ObjectName]*usedPod{}, sent: map[model.ObjectName][]byte{},
		dirty: map[model.ObjectName]bool{}, stirred: map[string]bool{},
	}
}

// usedPod is one that delivered endpoints refer to.
type usedPod struct {
	users []*service
	// last outlasts the pod's place in a watch, since its slice hears of a deletion or a new selector later.
	last *object
}

// newest returns the latest version of a pod that a watch has, among all or among those of whole pods.
func (t *podTable) newest(name model.ObjectName, whole bool) (newest *object) {
	for _, w := range t.watches {
		if w.namespace != "" && w.namespace != name.Namespace || whole && !w.whole {
			continue
		}
		// The versions of one resource are decimal numbers that grow.
		if o := w.watcher.objects[name]; o != nil && (newest == nil || cmp.Or(cmp.Compare(len(o.version), len(newest.version)), cmp.Compare(o.version, newest.version)) > 0) {
			newest = o
		}
	}
	return newest
}

// knows reports whether the labels of an endpoint's pod are known, or with once whether they were.
// It goes by the UID too, since a StatefulSet's pod has the name of the one before it.
func (t *podTable) knows(name model.ObjectName, uid uint32, once bool) bool {
	is := func(o *object) bool { return o != nil && (uid == 0 || uid == fingerprint(o.uid)) }
	used := t.used[name]
	return once && used != nil && is(used.last) || is(t.newest(name, false))
}

// use replaces the pods that a Service's delivered endpoints refer to.
func (t *podTable) use(s *service, pods map[string]bool) {
	for pod := range pods {
		if name := (model.ObjectName{Namespace: s.Namespace, Name: pod}); !s.pods[pod] {
			if t.used[name] == nil {
				t.used[name] = &usedPod{}
			}
			t.used[name].users, t.dirty[name] = append(t.used[name].users, s), true
		}
	}
	for pod := range s.pods {
		if name := (model.ObjectName{Namespace: s.Namespace, Name: pod}); !pods[pod] {
			used := t.used[name]
			if used.users = slices.DeleteFunc(used.users, func(user *service) bool { return user == s }); len(used.users) == 0 {
				delete(t.used, name)
				t.dirty[name] = true
			}
		}
	}
}

func (t *podTable) podChanged(old, next *object) {
	name := nameOf(old, next)
	if t.dirty[name] = true; old != nil && next != nil && old.uid == next.uid {
		return
	}
	t.stirred[name.Namespace] = true
	if used := t.used[name]; used != nil {
		for _, s := range used.users {
			t.cluster.dirty[s.ObjectName] = true
		}
	}
}

// lookAgain has the Services that wait for pods looked at: all of them, or those where pods have come or gone.
func (t *podTable) lookAgain(all bool) {
	for name := range t.unsettled {
		if all || t.stirred[name.Namespace] {
			t.cluster.dirty[name] = true
		}
	}
	t.stirred = map[string]bool{}
}

func (t *podTable) isSelected(o *object) bool {
	selects := func(labels model.Labels) bool { return labels.Selects(o.labels) }
	return slices.ContainsFunc(t.selectors[o.Namespace], selects) || slices.ContainsFunc(t.selectors[""], selects)
}

// flush delivers the pods that have changed.
func (t *podTable) flush() {
	if len(t.dirty) == 0 {
		return
	}
	for name := range t.dirty {
		var data []byte
		if used := t.used[name]; used != nil {
			if used.last = cmp.Or(t.newest(name, false), used.last); used.last != nil {
				data = used.last.brief()
			}
		}
		if o := t.newest(name, true); o != nil && o.data != nil && t.isSelected(o) {
			data = t.whole(o)
		}
		if bytes.Equal(data, t.sent[name]) {
			continue
		}
		t.send("Pod", name, data)
		if t.sent[name] = data; data == nil {
			delete(t.sent, name)
		}
	}
	t.dirty = map[model.ObjectName]bool{} // Not clear: ranging over a map costs its largest size.
}
