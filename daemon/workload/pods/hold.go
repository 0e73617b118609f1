package pods

import (
	"cmp"
	"context"
	"fmt"

	"github.com/containerd/nri/pkg/api"
)

// guardingPlugin is the plugin with identity on, when a pod that is not enrolled would accept what its policies deny.
type guardingPlugin struct{ *plugin }

// CreateContainer fails for a pod that should be enrolled and is not. The kubelet tries again.
func (p guardingPlugin) CreateContainer(ctx context.Context, in *api.PodSandbox, _ *api.Container) (_ *api.ContainerAdjustment, _ []*api.ContainerUpdate, err error) {
	pod, sandbox := p.fromSandbox(in)
	if sandbox.netns == "" {
		return nil, nil, nil // It is on the node's network.
	}
	p.learnNamespace(ctx, pod.Namespace)
	p.change(func() {
		if state := p.known(pod); state == nil || state.steered && state.site.sandbox == sandbox.id {
			return
		}
		p.reconcile(pod.workloadName())
		state := p.known(pod)
		if state == nil || state.steered && state.fault.Reason == "" {
			return
		}
		if excluded := p.exclusion(state); excluded == "" || excluded == unreadNamespace {
			err = fmt.Errorf("shunt cannot guard the pod yet: %s", cmp.Or(excluded, state.fault.Reason, "it has not been enrolled"))
		}
	})
	return nil, nil, err
}
