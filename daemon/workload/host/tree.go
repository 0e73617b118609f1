package host

import (
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"slices"

	"shunt/config/model"
	"shunt/daemon/internal/ipfilter"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
)

// tree mirrors the part of the cgroup tree that Workloads select or could select.
type tree struct {
	registry  workload.Registry
	log       *slog.Logger
	selectors []*selector
	root      *node
	ownNetns  netnsID
	watches   watches
	probes    map[*node]probe
}

// node is a cgroup.
type node struct {
	path     string
	names    []string
	id       uint64
	parent   *node
	children map[string]*node
	// gone says that the node has left the tree.
	gone bool

	// owner gives its processes their identity, or is nil. Unless selected, it is the parent's.
	owner    *model.Workload
	selected bool
	// netns is that of its processes, or with none, the parent's.
	netns     netnsID
	netnsPath string
	admitted  admitted
	// filter is the IP filter of its unit.
	filter *ipfilter.Filter

	// told is what the registry has for it, or nil.
	told                 *enrolment
	dirWatch, eventWatch int
}

type enrolment struct {
	workload workload.Workload
	netns    netnsID
	filter   string
	// failure is why it was skipped.
	failure string
}

func newTree(root string, registry workload.Registry, log *slog.Logger) (*tree, error) {
	own, err := netnsAt("/proc/thread-self/ns/net")
	return &tree{
		registry: registry, log: log, root: &node{path: root}, ownNetns: own,
		watches: watches{log: log}, probes: map[*node]probe{},
	}, err
}

// name is the node's name in the registry. It leaves the Workload out, so that a new owner replaces the old with no gap.
func (n *node) name() string { return cmp.Or(path.Join(n.names...), "/") }

// choose applies a new set of Workloads.
func (t *tree) choose(workloads []*model.Workload) {
	t.selectors = newSelectors(workloads)
	if len(t.selectors) == 0 {
		t.drop(t.root)
		t.root = &node{path: t.root.path}
		t.watches.close()
		return
	}
	t.scanAll()
}

func (t *tree) scanAll() {
	t.watches.open()
	t.scan(t.root, true)
}

// scan brings a node up to date, and finds its children. It goes into those that are new, or into all if deep.
func (t *tree) scan(n *node, deep bool) {
	n.owner, n.selected = t.ownerOf(n.parent, n.names)
	descends := n.owner != nil || t.looksBelow(n.names)
	t.watches.update(n, descends) // Before reading, so that nothing falls between.
	before := n.netns
	t.settle(n)
	deep = deep || n.netns != before

	var entries []fs.DirEntry
	if descends {
		var err error
		if entries, err = os.ReadDir(n.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			t.log.Warn("cannot list a cgroup", "error", err)
			return
		}
	}
	old := n.children
	n.children = nil
	for _, entry := range entries {
		if !entry.IsDir() {
			continue
		}
		if child := t.scanChild(n, entry.Name(), old[entry.Name()], deep); child != nil {
			if n.children == nil {
				n.children = map[string]*node{}
			}
			n.children[entry.Name()] = child
		}
	}
	for name, child := range old {
		if n.children[name] != child {
			t.drop(child)
		}
	}
}

// scanChild returns the node of a child, which is known if that still stands for it, or nil if it is of no interest.
func (t *tree) scanChild(parent *node, name string, known *node, deep bool) *node {
	names, dir := append(slices.Clip(parent.names), name), filepath.Join(parent.path, name)
	if owner, _ := t.ownerOf(parent, names); owner == nil && !t.looksBelow(names) {
		return nil
	}
	id, err := cgroup.ID(dir)
	switch {
	case err != nil:
		return nil
	case known != nil && known.id == id:
		if deep {
			t.scan(known, true)
		}
		return known
	case known != nil:
		t.drop(known) // A unit has restarted, and its successor needs the name.
	}
	child := &node{path: dir, names: names, id: id, parent: parent}
	t.scan(child, true)
	t.probeSoon(child)
	return child
}

func (t *tree) ownerOf(parent *node, names []string) (owner *model.Workload, selected bool) {
	for _, s := range t.selectors {
		if s.selects(names) {
			return s.Workload, true
		}
	}
	if parent == nil || isShuntsName(names[len(names)-1], len(names)-1) {
		return nil, false
	}
	return parent.owner, false
}

func (t *tree) looksBelow(names []string) bool {
	return slices.ContainsFunc(t.selectors, func(s *selector) bool { return s.looksBelow(names) })
}

// settle tells the registry of a node that is selected, or that is below one and has another network namespace or IP filter.
func (t *tree) settle(n *node) {
	inherited := t.ownNetns
	if n.parent != nil {
		inherited = n.parent.netns
	}
	if n.owner == nil {
		n.netns, n.filter = t.ownNetns, nil
		t.remove(n)
		return
	}
	switch path, kept := n.keepsNetns(); {
	case !kept:
		n.netns, n.netnsPath = t.netnsOf(n, inherited)
	case path != "":
		n.netns, n.netnsPath = n.admitted.netns, path
	default:
		if n.admitted.stray != 0 {
			t.probeOnce(n)
		}
		return
	}
	filter, unread := ipfilter.Read(n.path, n.filter)
	if unread == nil {
		n.filter = filter
	} else if !errors.Is(unread, fs.ErrNotExist) {
		t.log.Warn("cannot tell whether a cgroup has an IP filter", "error", unread)
	}
	if !n.selected && n.netns == inherited && n.filter.Version() == n.parent.filter.Version() {
		t.remove(n)
		return
	}
	w := workload.Workload{Name: n.name(), Cgroup: n.path, Caller: n.owner.Caller, SelectedBy: n.owner.Name, Inherited: !n.selected, Ports: n.owner.Ports}
	want := &enrolment{workload: w, netns: n.netns, filter: n.filter.Version()}
	if reflect.DeepEqual(n.told, want) {
		return
	}
	w.Netns = n.netnsPath
	err := t.registry.Enrol(w)
	switch {
	case err == nil:
		n.told = want
	case errors.Is(err, fs.ErrNotExist): // The process or the cgroup has just ended.
		t.probeOnce(n)
	case n.told == nil || n.told.failure != err.Error():
		want.failure, n.told = err.Error(), want
		t.log.Warn("cannot steer a workload", "workload", n.owner.Name, "cgroup", n.path, "error", errors.Join(err, workload.Supervise(t.registry).Fail(w, err.Error())))
	}
}

func (t *tree) remove(n *node) {
	if n.told == nil {
		return
	}
	n.told = nil
	if err := t.registry.Remove(n.name()); err != nil {
		t.log.Warn("cannot remove a workload", "cgroup", n.path, "error", err)
	}
}

// drop forgets a node and all below it.
func (t *tree) drop(n *node) {
	for _, child := range n.children {
		t.drop(child)
	}
	n.gone, n.children = true, nil
	t.remove(n)
	t.watches.forget(n)
	delete(t.probes, n)
}

func (t *tree) handleEvents() {
	changes, overflow := t.watches.take()
	if overflow {
		t.scanAll()
	}
	for n, populated := range changes {
		if n.gone {
			continue
		}
		if t.scan(n, false); populated {
			t.probeSoon(n)
		}
	}
}
