package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/plan"
	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/tenure"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/loader"
	"shunt/maps"
)

const (
	// maxNamed is how many refused destinations a report names.
	maxNamed    = 10
	liftRemnant = `restart the pods, install shunt again, or run "shunt cleanup" on the node, as the chart does with uninstall=true`
)

// remnant is what a removal leaves on a node: programs that only refuse what had to be encrypted, for the pods that were steered.
type remnant struct {
	rules *plan.Plan
	pods  []registry.Record
	// destinations are those that are refused to any of the pods.
	destinations []string
	// wholePorts are those among them that are refused at every address.
	wholePorts []string
	// guarded are the network namespaces of the pods whose sentries stay.
	guarded []uint64
}

// findRemnant returns nil if a removal is to leave nothing. The daemon must have a plan.
func (d *daemon) findRemnant(removal string) *remnant {
	if removal == tenure.Uninstalling {
		return nil
	}
	pods := savedPods(d.dir)
	podsAt := func(port uint16) [][]netip.Addr {
		groups := d.cluster.PodsAt(port)
		for _, pod := range pods {
			groups = append(groups, pod.Addresses)
		}
		return groups
	}
	r := &remnant{rules: d.pipeline.Plan().Refusals(d.RefuseWhileDown, podsAt)}
	kept := map[uint64]bool{}
	for _, f := range r.rules.Frontends {
		refused := false
		for _, pod := range pods {
			if f.MayRefuse(pod.Caller) {
				refused, kept[pod.CgroupID] = true, true
			}
		}
		if refused {
			r.destinations = append(r.destinations, fmt.Sprintf("%s (%s)", f.Service, f.Key))
		}
		if port := fmt.Sprint(f.Key.Transport, " ", f.Key.Port); refused && f.Key.Prefix.Bits() == 0 && !slices.Contains(r.wholePorts, port) {
			r.wholePorts = append(r.wholePorts, port)
		}
	}
	for _, pod := range pods {
		if d.mesh != nil && d.mesh.Refuses(pod.CgroupID) {
			r.guarded, kept[pod.CgroupID] = append(r.guarded, pod.NetnsCookie), true
		}
	}
	if len(r.guarded) > 0 {
		r.destinations = slices.Insert(r.destinations, 0, fmt.Sprintf("incoming connections that policies do not admit by address, at %d pods", len(r.guarded)))
	}
	if r.pods = slices.DeleteFunc(pods, func(pod registry.Record) bool { return !kept[pod.CgroupID] }); len(r.pods) == 0 {
		return nil
	}
	return r
}

func (r *remnant) holds(cgroupID uint64) bool {
	return slices.ContainsFunc(r.pods, func(pod registry.Record) bool { return pod.CgroupID == cgroupID })
}

// String fits an Event.
func (r *remnant) String() string {
	named := strings.Join(r.destinations[:min(len(r.destinations), maxNamed)], ", ")
	if more := len(r.destinations) - maxNamed; more > 0 {
		named += fmt.Sprintf(" and %d more", more)
	}
	if len(r.wholePorts) > 0 {
		return fmt.Sprintf("the whole of %s, for other outside hosts and new Services and pods too; %s", strings.Join(r.wholePorts, ", "), named)
	}
	return named
}

func (d *daemon) logRemnant() {
	var pods []string
	for _, pod := range d.remnant.pods {
		pods = append(pods, pod.Name)
	}
	slices.Sort(pods)
	d.Log.Warn("what had to be encrypted or refused stays refused to the pods that were steered",
		"destinations", d.remnant.String(), "pods", strings.Join(pods, " "), "remedy", liftRemnant)
	if d.Rules.AssignAddresses && d.remnant.rules.NamesGuard {
		d.Log.Warn("with no daemon to answer DNS, a pod may be given another address for one of those, and reach it in the clear")
	}
	if d.pinsProblem != "" {
		d.Log.Warn("those refusals will end with this container", "reason", d.pinsProblem)
	}
}

// recordRemnant makes an Event, which takes a permission that an uninstall has removed by now.
func (d *daemon) recordRemnant(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	message := fmt.Sprintf("shunt has left this node. What it had to encrypt or refuse stays refused to the pods that it steered; to lift that, %s. Refused: %s",
		liftRemnant, d.remnant)
	if err := d.cluster.WarnOfNode(ctx, "StillRefused", message); err != nil {
		d.Log.Info("no Event tells of the refusals", "error", err)
	}
}

// impose puts small programs in place of all that are attached, and returns them with the cgroups that they serve.
// They leave all but the remnant's pods alone, but still undo the rewrites of the programs before them.
func (r *remnant) impose(dir rundir.Dir, steered rundir.Cgroup) (_ *loader.Programs, served []registry.Record, err error) {
	limits := loader.Limits{Ports: max(1, len(r.rules.Frontends)), Rules: 1, Endpoints: 1}
	for _, f := range r.rules.Frontends {
		for _, rule := range f.Rules {
			limits.Rules += 1 + len(rule.Source.Labels) + len(rule.DestinationSubnets) + len(rule.SourceSubnets)
		}
	}
	programs, err := loader.Load(loader.Options{Pins: steered.Pins, Limits: limits})
	if err != nil {
		return nil, nil, err
	}
	defer func() {
		if err != nil {
			_ = programs.Close()
		}
	}()
	tables, err := maps.New(&programs.ShuntObjects)
	if err != nil {
		return nil, nil, err
	}
	defer tables.Close()
	if err := tables.Apply(r.rules, nil); err != nil {
		return nil, nil, err
	}

	served = registry.Saved(dir)
	if id, err := cgroup.ID(steered.Path); err == nil {
		everyone := registry.Record{CgroupID: id}
		everyone.Cgroup = steered.Path
		served = append(served, everyone)
	}
	slices.SortFunc(served, func(a, b registry.Record) int { return cmp.Compare(len(a.Cgroup), len(b.Cgroup)) })
	for _, w := range served {
		if err := programs.Steer(w.CgroupID, w.Cgroup); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, nil, err
		}
	}
	maps.State{Maps: &programs.ShuntMaps}.Prune(r.holds, func(uint64) bool { return true })
	return programs, served, programs.Commit()
}

// leaveRemnant is removeState for all but the remnant. What stays is what a later daemon or cleanup needs to find it.
func (d *daemon) leaveRemnant() error {
	r := d.remnant
	steered, err := d.dir.Cgroup()
	if err != nil {
		return err
	}
	programs, served, err := r.impose(d.dir, steered)
	if err != nil {
		return err
	}
	defer programs.Close()
	state := maps.State{Maps: &programs.ShuntMaps}
	reconnectPods(context.Background(), d.dir, state, d.Log)
	state.Prune(r.holds, func(cookie uint64) bool {
		return slices.ContainsFunc(r.pods, func(pod registry.Record) bool { return pod.NetnsCookie == cookie })
	})
	var errs []error
	for _, w := range served {
		if !r.holds(w.CgroupID) {
			errs = append(errs, programs.Release(w.CgroupID))
			registry.Discard(d.dir, w.Provider, w.Name)
		}
	}
	errs = append(errs, removeCgroups(steered), loader.ReduceInbound(steered.Pins, r.guarded))
	steered.Refusing = true
	if err := errors.Join(append(errs, d.dir.SetCgroup(steered))...); err != nil {
		return err
	}
	return d.dir.Remove(rundir.Workloads, rundir.CgroupFile)
}

// mayStartUnread reports whether the daemon may steer before it has read its sources.
// With no saved rules, it would lift what a removal has left refused.
func (d *daemon) mayStartUnread() bool {
	last, _ := d.dir.Cgroup()
	return d.alone() && (!last.Refusing || len(savedPods(d.dir)) == 0)
}
