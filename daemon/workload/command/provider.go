package command

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/admin"
	"shunt/daemon/internal/inotify"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
)

// sweepEvery is how often the Provider looks for cgroups whose command was killed before it had asked to be enrolled.
const sweepEvery = 10 * time.Second

// Provider is the daemon's half: it enrols commands, and clears up after them.
type Provider struct {
	steered string
	adopt   func(ctx context.Context, provider, name string) error
	log     *slog.Logger
	inotify *inotify.Watcher
	// enrolled wakes Run for the names in fresh.
	enrolled chan struct{}

	mu    sync.Mutex
	fresh []string
}

// NewProvider adds the route that Exec calls to the admin API. adopt enrols the workload of a saved record.
func NewProvider(steered string, mux *http.ServeMux, adopt func(ctx context.Context, provider, name string) error, log *slog.Logger) *Provider {
	p := &Provider{steered: steered, adopt: adopt, log: log, enrolled: make(chan struct{}, 1)}
	mux.Handle("PUT "+enrolPath+"{name}", admin.JSON(p.enrol))
	return p
}

// Name implements workload.Provider.
func (*Provider) Name() string { return providerName }

func (p *Provider) enrol(r *http.Request) (struct{}, error) {
	name := r.PathValue("name")
	if !strings.HasPrefix(name, cgroupPrefix) || name != filepath.Base(name) {
		return struct{}{}, errors.New("not the name of a command's cgroup")
	}
	err := p.adopt(r.Context(), providerName, name)
	p.mu.Lock()
	p.fresh = append(p.fresh, name)
	p.mu.Unlock()
	select {
	case p.enrolled <- struct{}{}:
	default:
	}
	return struct{}{}, err
}

// Run implements workload.Provider. The commands of an earlier run have been restored from their records.
func (p *Provider) Run(ctx context.Context, registry workload.Registry) (err error) {
	if p.inotify, err = inotify.New(); err != nil {
		return err
	}
	defer p.inotify.Close()
	happened := p.inotify.Signal(ctx.Done())
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	watches := map[int]string{}
	for names := Cgroups(p.steered); ; {
		for _, name := range names {
			p.check(name, watches, registry)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-sweeps.C:
			names = Cgroups(p.steered)
		case <-p.enrolled:
			p.mu.Lock()
			names, p.fresh = p.fresh, nil
			p.mu.Unlock()
		case <-happened:
			names = nil
			for _, event := range p.inotify.Take() {
				if name, ok := watches[event.Watch]; ok {
					names = append(names, name)
				}
				if event.Mask&unix.IN_IGNORED != 0 {
					delete(watches, event.Watch)
				}
			}
		}
	}
}

// check watches a command's cgroup, and removes it if it is empty.
func (p *Provider) check(name string, watches map[int]string, registry workload.Registry) {
	dir := filepath.Join(p.steered, name)
	watch, err := p.inotify.Add(filepath.Join(dir, "cgroup.events"), unix.IN_MODIFY)
	if err == nil {
		watches[watch] = name // Otherwise it is gone, or the next sweep sees to it.
	}
	if cgroup.Populated(dir) {
		return
	}
	if err = cgroup.Remove(dir); errors.Is(err, unix.EBUSY) {
		return // Its command has just joined it.
	}
	p.inotify.Remove(watch)
	delete(watches, watch)
	if err = errors.Join(err, registry.Remove(name)); err != nil && !errors.Is(err, admin.ErrUnavailable) {
		p.log.Warn("cannot clear up after a command", "cgroup", dir, "error", err)
	}
}
