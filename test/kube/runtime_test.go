package kube

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/containerd/nri/pkg/adaptation"
	"github.com/containerd/nri/pkg/api"
)

// runtime is a container runtime's side of NRI, by the library that containerd and CRI-O use.
type runtime struct {
	*adaptation.Adaptation
	// registrations counts the plugins that have been synchronised since awaitPlugin last returned.
	registrations atomic.Int32

	mu        sync.Mutex
	sandboxes map[string]*api.PodSandbox
}

func (n *node) startRuntime(t *testing.T) {
	r := &runtime{sandboxes: map[string]*api.PodSandbox{}}
	synchronize := func(ctx context.Context, plugin adaptation.SyncCB) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		defer r.registrations.Add(1)
		_, err := plugin(ctx, slices.Collect(maps.Values(r.sandboxes)), nil)
		return err
	}
	update := func(context.Context, []*api.ContainerUpdate) ([]*api.ContainerUpdate, error) { return nil, nil }
	adaptation.SetPluginRequestTimeout(patience) // The machine may be busy.
	adaptation.SetPluginRegistrationTimeout(patience)
	var err error
	r.Adaptation, err = adaptation.New("test", "1", synchronize, update, adaptation.WithSocketPath(n.paths["/var/run/nri"]+"/nri.sock"),
		adaptation.WithPluginPath(t.TempDir()), adaptation.WithPluginConfigPath(t.TempDir()))
	must(t, err)
	must(t, r.Start())
	t.Cleanup(r.Stop)
	r.registrations.Store(0) // Start synchronises the plugins on disk, of which there are none.
	n.runtime = r
}

func (n *node) awaitPlugin(t *testing.T) {
	t.Helper()
	eventually(t, func() error {
		return unless(n.runtime.registrations.Swap(0) > 0, "the daemon has not registered with NRI")
	})
}

func (r *runtime) runSandbox(t *testing.T, s *api.PodSandbox) {
	defer r.BlockPluginSync().Unblock()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sandboxes[s.Id] = s
	must(t, r.RunPodSandbox(context.Background(), &api.RunPodSandboxRequest{Pod: s}))
}

func (r *runtime) stopSandbox(t *testing.T, id string) {
	defer r.BlockPluginSync().Unblock()
	r.mu.Lock()
	defer r.mu.Unlock()
	must(t, r.StopPodSandbox(context.Background(), &api.StopPodSandboxRequest{Pod: r.sandboxes[id]}))
	delete(r.sandboxes, id)
}
