// Package pods enrols the pods of this node that ask to be steered.
//
// It hears of a pod from the API server, which knows its labels as they are
// now, and from the container runtime over NRI, which knows of it before its
// first container starts and knows exactly where it runs. Either is enough.
package pods

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"sync"
	"time"

	"shunt/config/model"
	"shunt/daemon/workload"
)

const (
	// searchInterval is how often pods that have not been found on the node are looked for.
	searchInterval = 100 * time.Millisecond
	// checkInterval is how often the others are looked at again, in case a sandbox was replaced.
	checkInterval = 10 * time.Second
)

// Pod is what enrolment needs to know of one.
type Pod struct {
	UID, Namespace, Name string
	Labels, Annotations  map[string]string
	Containers           []string
	Addresses            []netip.Addr
	HostNetwork          bool
	// Runtime is its runtime class or handler.
	Runtime string
}

func (p *Pod) workloadName() string { return p.Namespace + "/" + p.Name }

// Options say where the node's parts are.
type Options struct {
	// CgroupRoot is where the node's cgroup2 tree is mounted.
	CgroupRoot string
	// NRISocket is the runtime's. It need not exist. Empty turns NRI off.
	NRISocket string
	// FetchNamespace asks the API server for the labels of a namespace that the watch has not delivered yet.
	FetchNamespace func(ctx context.Context, name string) (map[string]string, error)
	Logger         *slog.Logger
}

// Provider is a workload.Provider. Its methods are safe for concurrent use.
type Provider struct {
	opts Options
	node node
	wake chan struct{}

	mu         sync.Mutex
	registry   workload.Registry // Nil unless running.
	namespaces map[string]map[string]string
	pods       map[string]*podState // By UID.
	// owners holds the newest pod of each name: a StatefulSet reuses names, and events of the old pod can come late.
	owners map[string]*podState
	synced bool
}

type podState struct {
	Pod
	fromAPI bool
	// sandbox is the runtime's account of it, if there is one.
	sandbox *placement

	// told is what the registry has, with the reason if it was skipped.
	told   *workload.Workload
	reason string
	// due says that it must be looked at. searches counts the looks that did not find it.
	due      bool
	searches int
	nextLook time.Time
}

// New returns a Provider that knows no pod yet.
func New(opts Options) *Provider {
	return &Provider{
		opts: opts, node: node{cgroupRoot: opts.CgroupRoot, proc: "/proc"}, wake: make(chan struct{}, 1),
		namespaces: map[string]map[string]string{}, pods: map[string]*podState{}, owners: map[string]*podState{},
	}
}

// Name implements workload.Provider.
func (p *Provider) Name() string { return "pod" }

// SetPod records a pod of this node, as the API server has it.
func (p *Provider) SetPod(pod Pod) {
	p.change(func() {
		state := p.stateOf(pod)
		state.due = state.due || !state.fromAPI || !reflect.DeepEqual(state.Pod, pod)
		// The runtime knows a static pod by another UID, and before its mirror exists.
		if twin := p.pods[pod.Annotations[mirrorAnnotation]]; twin != nil && !twin.fromAPI && twin.workloadName() == pod.workloadName() {
			state.sandbox = twin.sandbox
			p.forget(twin.UID)
		}
		// The runtime knows the addresses before the kubelet reports them.
		if state.sandbox != nil && len(state.sandbox.addresses) > 0 {
			pod.Addresses = state.sandbox.addresses
		}
		state.Pod, state.fromAPI = pod, true
	})
}

// DeletePod forgets a pod that is gone or has finished.
func (p *Provider) DeletePod(uid string) { p.change(func() { p.forget(uid) }) }

// SetNamespace records the labels of a namespace. Nil removes it.
func (p *Provider) SetNamespace(name string, labels map[string]string) {
	p.change(func() {
		if p.namespaces[name] = labels; labels == nil {
			delete(p.namespaces, name)
		}
		for _, state := range p.pods {
			state.due = state.due || state.Namespace == name
		}
	})
}

// Synced says that every pod and namespace has been set.
func (p *Provider) Synced() { p.change(func() { p.synced = true }) }

func (p *Provider) change(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

func (p *Provider) stateOf(pod Pod) *podState {
	state := p.pods[pod.UID]
	if state == nil {
		state = &podState{Pod: pod}
		p.pods[pod.UID], p.owners[pod.workloadName()] = state, state
	}
	return state
}

func (p *Provider) forget(uid string) {
	state := p.pods[uid]
	if state == nil {
		return
	}
	delete(p.pods, uid)
	if name := state.workloadName(); p.owners[name] == state {
		delete(p.owners, name)
		if p.registry != nil {
			p.logFailure(name, p.registry.Remove(name))
		}
	}
}

// Run implements workload.Provider.
func (p *Provider) Run(ctx context.Context, registry workload.Registry) error {
	p.change(func() { p.registry = registry })
	var plugin sync.WaitGroup
	defer plugin.Wait()
	defer p.change(func() { p.registry = nil })
	if p.opts.NRISocket != "" {
		plugin.Go(func() { p.serveRuntime(ctx) })
	}
	announce := sync.OnceFunc(registry.Synced)
	for {
		wait, synced := p.reconcileAll()
		if synced {
			announce()
		}
		select {
		case <-ctx.Done():
			return nil
		case <-p.wake:
		case <-time.After(wait):
		}
	}
}

// reconcileAll looks at the pods that are due, and returns the time until the next one is.
// It lets go of the lock between pods, so that the runtime is never kept waiting for long.
func (p *Provider) reconcileAll() (wait time.Duration, synced bool) {
	p.mu.Lock()
	synced, pods := p.synced, maps.Clone(p.pods)
	p.mu.Unlock()
	wait = checkInterval
	if !synced {
		return wait, false
	}
	for _, state := range pods {
		p.mu.Lock()
		if state.due || time.Now().After(state.nextLook) {
			p.reconcile(state)
		}
		wait = min(wait, time.Until(state.nextLook))
		p.mu.Unlock()
	}
	return max(wait, searchInterval/4), true
}

// reconcile brings the registry in line with one pod.
func (p *Provider) reconcile(state *podState) {
	state.due, state.nextLook = false, time.Now().Add(checkInterval)
	name := state.workloadName()
	if p.registry == nil || p.owners[name] != state {
		return
	}
	w := workload.Workload{Name: name, Caller: model.Caller{Namespace: state.Namespace, Labels: state.Labels}}
	reason := exclusion(&state.Pod, p.namespaces[state.Namespace])
	if reason == "" {
		var err error
		if w.Cgroup, w.Netns, err = p.node.locate(&state.Pod, state.sandbox); err == nil {
			w.Addresses = state.Addresses
			if err = p.registry.Enrol(w); err == nil {
				state.told, state.reason, state.searches = &w, "", 0
				return
			}
		}
		// Look often at first, as every moment is traffic that is not steered.
		state.searches++
		state.nextLook = time.Now().Add(min(searchInterval*time.Duration(1+state.searches/100), time.Second))
		// Between containers it keeps its place, and its labels still apply.
		if state.told != nil && state.reason == "" && p.registry.Relabel(name, w.Caller) == nil {
			return
		}
		reason = err.Error()
	}
	if state.told == nil || state.reason != reason || !maps.Equal(state.told.Caller.Labels, w.Caller.Labels) {
		state.told, state.reason = &w, reason
		p.logFailure(name, p.registry.Skip(w, reason))
	}
}

func (p *Provider) logFailure(pod string, err error) {
	if err != nil {
		p.opts.Logger.Error("cannot update a pod's enrolment", "pod", pod, "error", err)
	}
}
