package pods

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"strings"
	"time"

	"github.com/containerd/nri/pkg/api"
	"github.com/containerd/nri/pkg/stub"
)

const (
	// reconnectInterval is the wait for a runtime that is away or has NRI off.
	reconnectInterval = time.Second
	// fetchTimeout leaves most of the runtime's two seconds for enrolment itself.
	fetchTimeout = 700 * time.Millisecond
)

// placement is where the runtime says that a pod runs.
type placement struct {
	id, cgroupParent, netns string
	addresses               []netip.Addr
}

// serveRuntime stays registered as an NRI plugin until ctx ends.
func (p *Provider) serveRuntime(ctx context.Context) {
	for warned := false; ; {
		client, err := stub.New(&plugin{p}, stub.WithPluginName("shunt"), stub.WithPluginIdx("90"),
			stub.WithSocketPath(p.opts.NRISocket), stub.WithLogger(nriLogger{p.opts.Logger}),
			stub.WithOnClose(func() {})) // By default the library ends the process.
		if err == nil {
			err = client.Start(ctx)
		}
		if err == nil {
			p.opts.Logger.Info("pods are enrolled before they start, by NRI", "socket", p.opts.NRISocket)
			stop := context.AfterFunc(ctx, client.Stop)
			client.Wait()
			stop()
			client.Stop()
			warned = false
		} else if !warned && ctx.Err() == nil {
			warned = true
			p.opts.Logger.Warn("without NRI, a new pod's first connections may not be steered", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(reconnectInterval):
		}
	}
}

// plugin takes the runtime's calls. It never returns an error, which would stop a pod from starting.
type plugin struct{ *Provider }

// Synchronize takes the sandboxes that exist when the plugin registers. It leaves
// them to the next round: the runtime also lists the stopped ones.
func (p *plugin) Synchronize(_ context.Context, all []*api.PodSandbox, _ []*api.Container) ([]*api.ContainerUpdate, error) {
	p.change(func() {
		for _, state := range p.pods {
			state.sandbox = nil
		}
		for _, s := range all {
			if pod, where := fromSandbox(s); pod.HostNetwork || p.node.isPodNetns(where.netns) {
				p.addSandbox(pod, where)
			}
		}
		for uid, state := range p.pods {
			if state.sandbox == nil && !state.fromAPI {
				p.forget(uid)
			}
		}
	})
	return nil, nil
}

// RunPodSandbox enrols a pod. The runtime starts none of its containers until it returns.
func (p *plugin) RunPodSandbox(ctx context.Context, s *api.PodSandbox) error {
	pod, where := fromSandbox(s)
	p.learnNamespace(ctx, pod.Namespace)
	p.change(func() { p.reconcile(p.addSandbox(pod, where)) })
	return nil
}

// StopPodSandbox lets go of the pod's network namespace, so that the runtime can remove it.
func (p *plugin) StopPodSandbox(_ context.Context, s *api.PodSandbox) error {
	pod, where := fromSandbox(s)
	p.change(func() {
		state := p.stateOfSandbox(pod)
		if state == nil || state.sandbox == nil || state.sandbox.id != where.id {
			return
		}
		if !state.fromAPI {
			p.forget(state.UID)
			return
		}
		state.sandbox, state.told = nil, nil
		p.reconcile(state)
	})
	return nil
}

// RemovePodSandbox covers a sandbox whose stop was missed.
func (p *plugin) RemovePodSandbox(ctx context.Context, s *api.PodSandbox) error {
	return p.StopPodSandbox(ctx, s)
}

// stateOfSandbox finds a pod by the runtime's UID, which for a static pod is not the API's.
func (p *Provider) stateOfSandbox(pod Pod) *podState {
	if owner := p.owners[pod.workloadName()]; owner != nil && owner.Annotations[mirrorAnnotation] == pod.UID {
		return owner
	}
	return p.pods[pod.UID]
}

func (p *Provider) addSandbox(pod Pod, where *placement) *podState {
	state := p.stateOfSandbox(pod)
	if state == nil {
		state = p.stateOf(pod)
	}
	if len(pod.Addresses) > 0 {
		state.Addresses = pod.Addresses
	}
	state.sandbox, state.due = where, true
	return state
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

func fromSandbox(s *api.PodSandbox) (Pod, *placement) {
	pod := Pod{
		UID: s.GetUid(), Namespace: s.GetNamespace(), Name: s.GetName(), HostNetwork: true,
		Labels: maps.Clone(s.GetLabels()), Annotations: s.GetAnnotations(), Runtime: s.GetRuntimeHandler(),
	}
	maps.DeleteFunc(pod.Labels, func(key, _ string) bool { return strings.HasPrefix(key, "io.kubernetes.") })
	for _, text := range s.GetIps() {
		if addr, err := netip.ParseAddr(text); err == nil {
			pod.Addresses = append(pod.Addresses, addr)
		}
	}
	where := &placement{id: s.GetId(), cgroupParent: s.GetLinux().GetCgroupParent(), addresses: pod.Addresses}
	for _, namespace := range s.GetLinux().GetNamespaces() {
		if namespace.GetType() == "network" {
			pod.HostNetwork = false
			where.netns = cmp.Or(namespace.GetPath(), fmt.Sprintf("/proc/%d/ns/net", s.GetPid()))
		}
	}
	return pod, where
}

// nriLogger keeps the library's chatter at debug level.
type nriLogger struct{ log *slog.Logger }

func (l nriLogger) Debugf(ctx context.Context, format string, args ...any) {
	l.log.DebugContext(ctx, "nri: "+fmt.Sprintf(format, args...))
}

func (l nriLogger) Infof(ctx context.Context, format string, args ...any) {
	l.Debugf(ctx, format, args...)
}

func (l nriLogger) Warnf(ctx context.Context, format string, args ...any) {
	l.log.WarnContext(ctx, "nri: "+fmt.Sprintf(format, args...))
}

func (l nriLogger) Errorf(ctx context.Context, format string, args ...any) {
	l.Warnf(ctx, format, args...)
}
