package gate

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config/model"
	"shunt/daemon/internal/systemd"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
)

const (
	// generated is where systemd keeps what generators write.
	generated = "/run/systemd/generator"
	// reloadPatience is for systemd to read its units again.
	reloadPatience = 10 * time.Second
)

// Installer keeps the gates in step with the Workloads in force.
type Installer struct {
	// runDir is empty unless the daemon is that of shunt's service.
	runDir  string
	log     *slog.Logger
	wanted  atomic.Pointer[selectors]
	changed chan struct{}

	mu sync.Mutex
	// done is what Sync last dealt with.
	done *selectors
}

// NewInstaller returns one that does nothing unless this process belongs to shunt's service.
func NewInstaller(runDir string, log *slog.Logger) *Installer {
	i := &Installer{log: log, changed: make(chan struct{}, 1)}
	if own, err := cgroup.Of(os.Getpid()); err == nil && cgroup.UnitOf(own) == service && systemd.Booted() {
		i.runDir, _ = filepath.Abs(runDir)
	}
	return i
}

// Set replaces the Workloads. It does not wait for Run to act on them.
func (i *Installer) Set(workloads []*model.Workload) {
	if i.runDir == "" {
		return
	}
	if list, last := selectorsOf(workloads), i.wanted.Load(); last == nil || !slices.Equal(list, *last) {
		i.wanted.Store(&list)
		select {
		case i.changed <- struct{}{}:
		default:
		}
	}
}

// Run follows Set until ctx ends.
func (i *Installer) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-i.changed:
			i.Sync(ctx)
		}
	}
}

// Sync returns once the services that Set has selected have their gates, or it has logged why not. The next call then tries again.
func (i *Installer) Sync(ctx context.Context) {
	i.mu.Lock()
	defer i.mu.Unlock()
	wanted := i.wanted.Load()
	if wanted == i.done {
		return
	}
	if err := i.install(ctx, *wanted); err == nil {
		i.done = wanted
	} else if ctx.Err() == nil {
		i.log.Warn("cannot make the selected services wait until they are steered, so their first requests may not be", "error", err)
	}
}

func (i *Installer) install(ctx context.Context, list selectors) error {
	text, err := json.Marshal(published{publishedVersion, i.runDir, list})
	if err == nil {
		err = serviceDir.WriteFile(rundir.Selectors, text)
	}
	if err != nil || isGenerated(list) {
		return err
	}
	if len(list) > 0 && !hasGenerator() {
		return errors.New("shunt-generator is not installed: copy it from the tarball to /etc/systemd/system-generators")
	}
	i.log.Info("having systemd read its units again, as the Workloads select others")
	ctx, cancel := context.WithTimeout(ctx, reloadPatience)
	defer cancel()
	manager, err := systemd.Dial(ctx)
	if err != nil {
		return err
	}
	defer manager.Close()
	if err := manager.Reload(); err != nil || isGenerated(list) {
		return err
	}
	return errors.New(`shunt-generator has failed: see "journalctl -b --grep=shunt-generator"`)
}

func hasGenerator() bool {
	return slices.ContainsFunc([]string{"/run", "/etc", "/usr/local/lib", "/usr/lib", "/lib"}, func(prefix string) bool {
		_, err := os.Stat(prefix + "/systemd/system-generators/shunt-generator")
		return err == nil
	})
}

func isGenerated(list selectors) bool {
	stamp, _ := os.ReadFile(filepath.Join(generated, dropIn(service)))
	return string(stamp) == list.stamp()
}
