package kubernetes

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation"

	"shunt/config/model"
)

// A watch for each Service would be thousands for each node, and one for each namespace would bring nearly every pod.
// So each selector is stood in for by one of its labels, and a watch takes many values of it, as in "app in (a,b,c)".

const (
	// maxValues bounds the bytes of one watch's values, so that its URL passes any proxy.
	maxValues = 4000
	// maxSmall is how many watches of one label may be under half full before they are merged.
	maxSmall = 4
	// A value that crowded times more Services have than need it is watched in their namespaces, up to maxNarrow watches.
	crowded, maxNarrow = 10, 32
)

// demand is some pods that must be watched: whole, or else for their metadata.
type demand struct {
	model.PodSelector
	whole bool
}

// isPossible reports whether any pod can meet it. The API server would refuse to look for the others.
func (d demand) isPossible() bool {
	for key, value := range d.Labels {
		if len(validation.IsQualifiedName(key))+len(validation.IsValidLabelValue(value)) > 0 {
			return false
		}
	}
	return d.Namespace == "" || len(validation.IsDNS1123Label(d.Namespace)) == 0
}

// scope is what the pods of a watch have in common. With no namespace it is all, and with no key it takes every pod.
type scope struct {
	namespace, key string
	whole          bool
}

type valueSet map[string]bool

func (v valueSet) size() (bytes int) {
	for value := range v {
		bytes += len(value) + len(",")
	}
	return bytes
}

type podWatch struct {
	scope
	values  valueSet
	watcher *watcher
	// retired says that it stays only until the others have their lists.
	retired bool
}

func (w *podWatch) covers(d demand) bool {
	value, has := d.Labels[w.key]
	return (w.whole || !d.whole) && (w.namespace == "" || w.namespace == d.Namespace) && (w.key == "" || has && w.values[value])
}

// covers reports whether the pods of a demand have been listed.
func (t *podTable) covers(d demand) bool {
	return slices.ContainsFunc(t.watches, func(w *podWatch) bool { return w.covers(d) && w.watcher.listed.Load() }) || !d.isPossible()
}

// follows reports whether the pods of a demand have been watched for long enough that one which is not known does not exist.
func (t *podTable) follows(d demand) bool {
	return slices.ContainsFunc(t.watches, func(w *podWatch) bool { return w.covers(d) && w.watcher.hasLasted(t.source.pace.labels) })
}

func (t *podTable) demands() (all []demand) {
	for _, selector := range t.needs.Pods {
		all = append(all, demand{selector, true})
	}
	for name := range t.needs.Endpoints {
		if s := t.services[name]; s != nil && t.watchesPods(s) {
			if d, watched := s.demand(); watched {
				all = append(all, d)
			}
		}
	}
	return all
}

// rewatch starts and stops watches. Those that still serve are left alone, so a new rule costs the server only its own pods.
func (t *podTable) rewatch() {
	serving, selectors := map[*podWatch]valueSet{}, map[string][]model.Labels{}
	var uncovered []demand
	for _, d := range t.demands() {
		if d.whole {
			selectors[d.Namespace] = append(selectors[d.Namespace], d.Labels)
		}
		if at := slices.IndexFunc(t.watches, func(w *podWatch) bool { return !w.retired && w.covers(d) }); at >= 0 {
			addValue(serving, t.watches[at], d.Labels[t.watches[at].key])
		} else if d.isPossible() {
			uncovered = append(uncovered, d)
		}
	}
	t.setSelectors(selectors)

	fresh, small := t.group(uncovered), map[scope]int{}
	isSmall := func(w *podWatch) bool { return serving[w] != nil && serving[w].size() < maxValues/2 }
	for _, w := range t.watches {
		if isSmall(w) {
			small[w.scope]++
		}
	}
	for _, w := range t.watches {
		merged := isSmall(w) && fresh[w.scope] != nil && small[w.scope] >= maxSmall
		if w.retired = merged || 2*len(serving[w]) < len(w.values); w.retired {
			for value := range serving[w] {
				addValue(fresh, w.scope, value)
			}
		}
	}
	for scope, values := range fresh {
		t.startWatches(scope, values)
	}
	t.dropRetired()
}

func addValue[K comparable](sets map[K]valueSet, key K, value string) {
	if sets[key] == nil {
		sets[key] = valueSet{}
	}
	sets[key][value] = true
}

func (t *podTable) setSelectors(selectors map[string][]model.Labels) {
	before := t.selectors
	if t.selectors = selectors; reflect.DeepEqual(before, selectors) {
		return
	}
	for _, w := range t.watches {
		for name := range w.watcher.objects {
			if w.whole {
				t.dirty[name] = true
			}
		}
	}
}

// group picks, for each demand, the label that tells the most Services apart.
func (t *podTable) group(demands []demand) map[scope]valueSet {
	groups := map[scope]valueSet{}
	if len(demands) == 0 {
		return groups
	}
	users := map[string]map[string]int{} // By key and value.
	for _, s := range t.services {
		for key, value := range s.selector() {
			if users[key] == nil {
				users[key] = map[string]int{}
			}
			users[key][value]++
		}
	}
	type term struct{ key, value string }
	terms, needing := make([]term, len(demands)), map[term]int{}
	for i, d := range demands {
		if keys := slices.Sorted(maps.Keys(d.Labels)); len(keys) > 0 {
			key := slices.MaxFunc(keys, func(a, b string) int { return cmp.Compare(len(users[a]), len(users[b])) })
			terms[i] = term{key, d.Labels[key]}
		}
		needing[terms[i]]++
	}
	narrow := 0
	for _, w := range t.watches {
		if w.namespace != "" && !w.whole {
			narrow++
		}
	}
	for i, d := range demands {
		at, term := scope{d.Namespace, terms[i].key, d.whole}, terms[i]
		switch {
		case d.whole || groups[at] != nil:
		case users[term.key][term.value] >= crowded*needing[term] && narrow < maxNarrow:
			narrow++
		default:
			at.namespace = ""
		}
		addValue(groups, at, term.value)
	}
	return groups
}

func (t *podTable) startWatches(at scope, values valueSet) {
	for left := slices.Sorted(maps.Keys(values)); len(left) > 0; {
		w, n := &podWatch{scope: at, values: valueSet{}}, 0
		for size := 0; n < len(left) && size < maxValues; n++ {
			w.values[left[n]], size = true, size+len(left[n])+len(",")
		}
		r := livePods()
		trim, toLabels := t.source.podTrimmers()
		if r.namespace = at.namespace; at.key != "" {
			r.labels = at.key + " in (" + strings.Join(left[:n], ",") + ")"
		}
		if left = left[n:]; !at.whole {
			r, trim = r.metadata(), toLabels
		}
		w.watcher = t.source.start(t.ctx, &watcher{
			resource: r, trim: trim, changed: t.podChanged,
			afterList: func() { t.dropRetired(); t.lookAgain(true) },
			within:    func(step func()) { t.step(func() { step(); t.lookAgain(false) }) },
		})
		t.watches = append(t.watches, w)
	}
}

func (t *podTable) dropRetired() {
	if slices.ContainsFunc(t.watches, func(w *podWatch) bool { return !w.retired && !w.watcher.listed.Load() }) {
		return
	}
	t.watches = slices.DeleteFunc(t.watches, func(w *podWatch) bool {
		if w.retired {
			w.watcher.abandon()
		}
		return w.retired
	})
}
