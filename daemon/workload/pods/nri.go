package pods

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/containerd/nri/pkg/api"
)

// fetchTimeout leaves most of the runtime's two seconds for enrolment itself.
const fetchTimeout = 700 * time.Millisecond

// podSandbox is the runtime's account of one, which does not say whether it has stopped.
// containerd gives a stopped one no process. Once its network is torn down, containerd 2.3
// and later give it no network namespace either, so that it looks like one on the host's network.
type podSandbox struct {
	id, handler, cgroupParent string
	// netns is a path as the process runtimePID sees it. pid is 0 for a live one too, if it needs no process of its own.
	netns           string
	pid, runtimePID int
	addresses       []netip.Addr
	// newUntil is set for one whose start was announced.
	newUntil time.Time
}

// isNew reports whether the sandbox is taken to be live on the runtime's word alone.
func (s *podSandbox) isNew() bool { return time.Now().Before(s.newUntil) }

// plugin takes the runtime's calls on one connection. It returns no error, which would stop a pod from starting.
type plugin struct {
	*Provider
	runtimePID int
	// listed hears of Synchronize.
	listed chan struct{}
}

// Synchronize takes the sandboxes that exist when the plugin registers, stopped ones
// included and in no order. It leaves them to the next round.
func (p *plugin) Synchronize(_ context.Context, all []*api.PodSandbox, _ []*api.Container) ([]*api.ContainerUpdate, error) {
	p.change(func() {
		for _, group := range p.names {
			for _, state := range group.pods {
				state.sandboxes, group.nextLook = nil, time.Time{}
			}
		}
		for _, listed := range all {
			if pod, s := p.fromSandbox(listed); s.netns != "" || s.pid != 0 {
				state := p.stateOf(pod)
				state.sandboxes = append(state.sandboxes, s)
			}
		}
		p.runtimeAsked = true
	})
	select {
	case p.listed <- struct{}{}:
	default:
	}
	return nil, nil
}

// RunPodSandbox enrols a pod. The runtime starts none of its containers until it returns.
func (p *plugin) RunPodSandbox(ctx context.Context, started *api.PodSandbox) error {
	pod, s := p.fromSandbox(started)
	if s.netns == "" && s.pid == 0 {
		return nil
	}
	p.learnNamespace(ctx, pod.Namespace)
	p.change(func() {
		state := p.stateOf(pod)
		if state.standing != present {
			state.Pod, state.standing = pod, unheard
		}
		// The kubelet starts a sandbox only in place of all the pod's others.
		s.newUntil, state.sandboxes = time.Now().Add(lagAllowance), []*podSandbox{s}
		p.announce(state)
		p.reconcile(pod.workloadName())
	})
	return nil
}

// StopPodSandbox lets go of the sandbox's network namespace, so that the runtime can remove it.
func (p *plugin) StopPodSandbox(_ context.Context, stopped *api.PodSandbox) error {
	pod, s := p.fromSandbox(stopped)
	p.change(func() {
		state := p.known(pod)
		if state == nil {
			return
		}
		state.sandboxes = slices.DeleteFunc(state.sandboxes, func(other *podSandbox) bool { return other.id == s.id })
		if state.site.sandbox != s.id {
			p.stateOf(pod)
			return
		}
		state.site.network, state.stopped = network{}, true
		p.reconcile(pod.workloadName())
	})
	return nil
}

// RemovePodSandbox covers a sandbox whose stop was missed.
func (p *plugin) RemovePodSandbox(ctx context.Context, s *api.PodSandbox) error {
	return p.StopPodSandbox(ctx, s)
}

// learnNamespace covers a pod that starts before the watch has delivered its namespace.
func (p *Provider) learnNamespace(ctx context.Context, name string) {
	p.mu.Lock()
	_, known := p.namespaces[name]
	p.mu.Unlock()
	if known {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	labels, err := p.opts.FetchNamespace(ctx, name)
	if err != nil {
		p.opts.Logger.Warn("cannot read a new pod's namespace, so only its own labels count for now", "namespace", name, "error", err)
		return
	}
	p.change(func() {
		if _, known := p.namespaces[name]; !known {
			p.namespaces[name] = labels
		}
	})
}

// fromSandbox leaves the addresses out of the Pod: they are one sandbox's, and end with it.
func (p *plugin) fromSandbox(from *api.PodSandbox) (Pod, *podSandbox) {
	pod := Pod{UID: from.GetUid(), Namespace: from.GetNamespace(), Name: from.GetName(), Labels: maps.Clone(from.GetLabels()), Annotations: from.GetAnnotations()}
	maps.DeleteFunc(pod.Labels, func(key, _ string) bool { return strings.HasPrefix(key, "io.kubernetes.") })
	s := &podSandbox{
		id: from.GetId(), handler: from.GetRuntimeHandler(), cgroupParent: from.GetLinux().GetCgroupParent(),
		pid: int(from.GetPid()), runtimePID: p.runtimePID,
	}
	for _, text := range from.GetIps() {
		if addr, err := netip.ParseAddr(text); err == nil {
			s.addresses = append(s.addresses, addr)
		}
	}
	for _, namespace := range from.GetLinux().GetNamespaces() {
		if namespace.GetType() == "network" {
			s.netns = namespace.GetPath()
		}
	}
	return pod, s
}
