// Package pods enrols the pods of this node that ask to be steered.
//
// It hears of a pod from the API server, which knows its labels as they are
// now, and from the container runtime over NRI, which knows of it before its
// first container starts. Either is enough, and either may be late, or tell of
// a pod or a sandbox that has ended. So news is only recorded, under the pod's
// name and UID, and the node's cgroups and processes decide what is enrolled.
package pods

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"shunt/daemon/workload"
)

const (
	// searchInterval is how often, at first, a pod that has not been found on the node is looked for, and retryInterval how often later.
	searchInterval = 100 * time.Millisecond
	retryInterval  = time.Second
	// checkInterval is how often the others are looked at again, in case a sandbox was replaced.
	checkInterval = 10 * time.Second
	// lagAllowance is how long the API, the runtime and the node may disagree about a pod.
	lagAllowance = 5 * time.Second
)

const mirrorAnnotation = "kubernetes.io/config.mirror"

// Pod is what enrolment needs to know of one.
type Pod struct {
	UID, Namespace, Name string
	Labels, Annotations  map[string]string
	Containers           []string
	Addresses            []netip.Addr
	HostNetwork          bool
	// Runtime is its runtime class or handler.
	Runtime string
	// ServiceAccount is empty in the runtime's account of it, and for a static pod.
	ServiceAccount string
	// Owner is the name of its Deployment or the like. It is empty in the runtime's account.
	Owner string
	// Ports are those that its containers name.
	Ports map[string]uint16
}

func (p *Pod) workloadName() string { return p.Namespace + "/" + p.Name }

// nodeUID is the UID that the kubelet, the runtime and the cgroup have. A static pod's mirror in the API has another.
func (p *Pod) nodeUID() string { return cmp.Or(p.Annotations[mirrorAnnotation], p.UID) }

// Options say where the node's parts are.
type Options struct {
	// CgroupRoot is where the node's cgroup2 tree is mounted.
	CgroupRoot string
	// NRISocket is the runtime's. It need not exist. Empty turns NRI off.
	NRISocket string
	// Identity gives each workload its pod's service account and named ports, and starts no container of a pod that should be enrolled and is not.
	Identity bool
	// Owners gives each its pod's Owner.
	Owners bool
	// FetchNamespace asks the API server for the labels of a namespace that the watch has not delivered yet.
	FetchNamespace func(ctx context.Context, name string) (map[string]string, error)
	// Report, if set, hears when a pod's fault begins, changes or ends. It must not block.
	Report func(Report)
	Logger *slog.Logger
}

// Provider is a workload.Provider. Its methods are safe for concurrent use.
type Provider struct {
	opts Options
	node node
	wake chan struct{}
	// allowance is how long a pod that runs may go unfound before that is a fault.
	allowance  time.Duration
	attendance attendance

	mu         sync.Mutex
	registry   workload.Supervisor // Nil unless running.
	namespaces map[string]map[string]string
	names      map[string]*namesakes
	// arrivals counts the pods that have been announced.
	arrivals int
	// synced says that the API has told of all its pods, and runtimeAsked that the runtime has, or is away.
	synced, runtimeAsked bool
}

// namesakes are the pods of one name. A StatefulSet's next pod can start before the last one has ended, or is known to have.
type namesakes struct {
	pods []*podState
	// listed are the names that the registry has been given for them.
	listed []string
	// nextLook is zero while there is news of them.
	nextLook time.Time
}

type podState struct {
	// Pod is the API's account of it or, while there has been none, the runtime's.
	Pod
	standing standing
	// sandboxes are those that may be live.
	sandboxes []*podSandbox
	// arrival is greater for a pod that was announced later, and 0 for one that was only in the runtime's list.
	arrival int

	// site is where it was last enrolled. steered says that it still is, and stopped that the sandbox there has stopped.
	site             site
	steered, stopped bool
	// searches counts the looks in a row that did not enrol it, and missedSince is when they began to be a sign of a fault.
	searches    int
	missedSince time.Time
	// fault is what was last reported, if that has not ended.
	fault Report
}

// standing is what the API says of a pod.
type standing int

const (
	unheard standing = iota
	present
	deleted
)

// New returns a Provider that knows no pod yet.
func New(opts Options) *Provider {
	return &Provider{
		opts: opts, node: node{cgroupRoot: opts.CgroupRoot, proc: "/proc"}, wake: make(chan struct{}, 1), allowance: lagAllowance,
		namespaces: map[string]map[string]string{}, names: map[string]*namesakes{}, runtimeAsked: opts.NRISocket == "",
	}
}

// ProviderName is the Name of a Provider.
const ProviderName = "pod"

// Name implements workload.Provider.
func (p *Provider) Name() string { return ProviderName }

// SetPod records a pod of this node, as the API server has it.
func (p *Provider) SetPod(pod Pod) {
	p.change(func() {
		state := p.stateOf(pod)
		state.Pod, state.standing = pod, present
		p.announce(state)
	})
}

// DeletePod forgets a pod that is gone or has finished. One that was deleted by force stays steered while it has processes.
func (p *Provider) DeletePod(uid string) {
	p.change(func() {
		for _, group := range p.names {
			for _, state := range group.pods {
				if state.UID != uid || state.standing != present {
					continue
				}
				state.standing, group.nextLook = deleted, time.Time{}
				if state.nodeUID() != uid { // A static pod runs on without its mirror.
					state.standing = unheard
				}
			}
		}
	})
}

// OnHostNetwork reports whether a namespace has a pod that uses this node's own network.
func (p *Provider) OnHostNetwork(namespace string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, group := range p.names {
		if slices.ContainsFunc(group.pods, func(s *podState) bool { return s.HostNetwork && s.Namespace == namespace && s.standing != deleted }) {
			return true
		}
	}
	return false
}

// SetNamespace records the labels of a namespace. Nil removes it.
func (p *Provider) SetNamespace(name string, labels map[string]string) {
	p.change(func() {
		if p.namespaces[name] = labels; labels == nil {
			delete(p.namespaces, name)
		}
		for _, group := range p.names {
			if group.pods[0].Namespace == name {
				group.nextLook = time.Time{}
			}
		}
	})
}

// Synced says that every pod and namespace has been set.
func (p *Provider) Synced() {
	p.change(func() {
		p.synced = true
		for _, group := range p.names {
			group.nextLook = time.Time{}
		}
	})
}

func (p *Provider) change(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// known returns the state of a pod, or nil.
func (p *Provider) known(pod Pod) *podState {
	if group := p.names[pod.workloadName()]; group != nil {
		if i := slices.IndexFunc(group.pods, func(s *podState) bool { return s.nodeUID() == pod.nodeUID() }); i >= 0 {
			return group.pods[i]
		}
	}
	return nil
}

// stateOf returns the state of a pod that there is news of, and makes it due for a look.
func (p *Provider) stateOf(pod Pod) *podState {
	group := p.names[pod.workloadName()]
	if group == nil {
		group = &namesakes{}
		p.names[pod.workloadName()] = group
	}
	group.nextLook = time.Time{}
	state := p.known(pod)
	if state == nil {
		state = &podState{Pod: pod}
		group.pods = append(group.pods, state)
	}
	return state
}

func (p *Provider) announce(state *podState) {
	if state.arrival == 0 {
		p.arrivals++
		state.arrival = p.arrivals
	}
}

// Run implements workload.Provider.
func (p *Provider) Run(ctx context.Context, registry workload.Registry) error {
	p.change(func() { p.registry = workload.Supervise(registry) })
	var plugin sync.WaitGroup
	defer plugin.Wait()
	defer p.change(func() { p.registry = nil })
	if p.opts.NRISocket != "" {
		plugin.Go(func() { p.serveRuntime(ctx) })
	}
	declareSynced := sync.OnceFunc(registry.Synced)
	for {
		wait, whole := p.reconcileAll()
		if whole {
			declareSynced()
		}
		select {
		case <-ctx.Done():
			return nil
		case <-p.wake:
		case <-time.After(wait):
		}
	}
}

// reconcileAll looks at the pods that are due, and returns the time until the next one is, and whether it knew of all pods.
// It lets go of the lock between pods, so that the runtime is never kept waiting for long.
func (p *Provider) reconcileAll() (wait time.Duration, whole bool) {
	p.mu.Lock()
	synced, runtimeAsked, names := p.synced, p.runtimeAsked, maps.Clone(p.names)
	p.mu.Unlock()
	wait = checkInterval
	if !synced {
		return wait, false
	}
	for name, group := range names {
		p.mu.Lock()
		switch now := time.Now(); {
		case now.Before(group.nextLook):
		case group.isUndisturbed():
			group.nextLook = now.Add(checkInterval)
		default:
			p.reconcile(name)
		}
		wait = min(wait, time.Until(group.nextLook))
		p.mu.Unlock()
	}
	return max(wait, searchInterval/4), runtimeAsked
}
