package units

import (
	"context"
	"os"
	"slices"
	"strings"

	"shunt/daemon/internal/systemd"
	"shunt/internal/cgroup"
)

// discover enrols the units whose command has started without an answer. It asks systemd once about each other service.
func (p *Provider) discover(ctx context.Context) {
	others := map[start]bool{}
	defer func() { p.others = others }()
	for _, u := range services(p.CgroupRoot, "") {
		now, err := p.startOf(u)
		if err == nil && now.invocation != "" && !p.isSteered(u) && (p.others[now] || p.isOther(ctx, u)) {
			others[now] = true
		}
	}
}

func (p *Provider) isSteered(u unit) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.check(u)
	return p.known[u] != nil && !p.known[u].failed
}

// isOther reports whether a service's command is not "shunt exec". If it is, and is running, it enrols the service.
func (p *Provider) isOther(ctx context.Context, u unit) bool {
	ctx, cancel := context.WithTimeout(ctx, systemdPatience)
	defer cancel()
	service, err := ask(ctx, u)
	if err != nil {
		p.Log.Debug("cannot tell whether a unit asks to be steered", "error", err)
		return false
	}
	callers := declared(&service, p.Dir)
	if len(callers) == 0 {
		return true
	}
	pid := p.runningCommand(u, &service)
	if pid == 0 || p.SyncWorkloads(ctx) != nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	// Of several commands, the last is the one that stays.
	if e := p.known[u]; (e == nil || e.failed) && p.enrol(u, pid, callers[len(callers)-1], false) == nil {
		p.Log.Info("steering a unit that started without the daemon", "unit", u.name)
	}
	return false
}

// runningCommand returns a process of the unit's cgroup that comes from its ExecStart=, or 0.
func (p *Provider) runningCommand(u unit, service *systemd.Service) int {
	pids := cgroup.Processes(p.CgroupRoot + u.cgroup)
	if i := slices.IndexFunc(pids, service.Starts); i >= 0 {
		return pids[i]
	}
	if service.MainPID == 0 && service.Step == "running" && len(pids) > 0 {
		return pids[0]
	}
	return 0
}

// services returns those below a cgroup.
func services(root, path string) (found []unit) {
	entries, _ := os.ReadDir(root + path)
	for _, entry := range entries {
		below := path + "/" + entry.Name()
		if !entry.IsDir() {
			continue
		} else if strings.HasSuffix(below, ".slice") {
			found = append(found, services(root, below)...)
		} else if u, ok := unitAt(below); ok {
			found = append(found, u)
		}
	}
	return found
}
