package pods

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"time"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
)

const unreadNamespace = "the labels of its namespace have not been read from the API server yet"

// finding is what one look at a pod has shown.
type finding struct {
	*podState
	// excluded is why it is not to be steered, if it is not.
	excluded string
	// found is where it is. If that is not all known, missing says why.
	found   site
	missing error
	// populated says that its cgroup has processes, and strayed that it has some only outside that.
	// running is either, or a sandbox that is about to have them.
	populated, strayed, running bool
}

// reconcile brings the registry in line with the pods of one name. The newest that runs is listed
// under the name, and any other that is steered, or should be, under the name and its UID.
func (p *Provider) reconcile(name string) {
	group := p.names[name]
	if group == nil || p.registry == nil {
		return
	}
	var findings []finding
	for _, state := range group.pods {
		if f := p.look(state, len(group.pods) > 1); f.remains(p.synced) {
			findings = append(findings, f)
		} else {
			p.reportEnd(state, false)
		}
	}
	rank := map[bool]int{true: 1}
	slices.SortStableFunc(findings, func(a, b finding) int {
		return cmp.Or(cmp.Compare(rank[a.running], rank[b.running]), cmp.Compare(a.arrival, b.arrival))
	})

	// The name passes on last, so that a pod that loses it is steered throughout.
	before, wait := group.listed, checkInterval
	group.pods, group.listed = nil, nil
	for i, f := range findings {
		group.pods, wait = append(group.pods, f.podState), min(wait, p.settleAs(group, f, i == len(findings)-1))
	}
	for _, listed := range before {
		if !slices.Contains(group.listed, listed) {
			p.logFailure(listed, p.registry.Remove(listed))
		}
	}
	if group.nextLook = time.Now().Add(wait); len(group.pods) == 0 {
		delete(p.names, name)
	}
}

// isUndisturbed reports, for much less than a look costs, that a look would find nothing new.
func (g *namesakes) isUndisturbed() bool {
	if g.nextLook.IsZero() || len(g.pods) != 1 {
		return false
	}
	pod := g.pods[0]
	return pod.standing == present && pod.steered && pod.searches == 0 && pod.site.isInhabited()
}

// look drops a pod's dead sandboxes, and finds it on the node if that matters.
func (p *Provider) look(state *podState, hasNamesake bool) finding {
	f := finding{podState: state, excluded: p.exclusion(state)}
	if f.excluded != "" && state.standing == present && !hasNamesake && p.synced {
		return f
	}
	if cgroup.Is(state.site.cgroup) {
		f.found.cgroup = state.site.cgroup
	}
	if f.found.cgroup == "" || !cgroup.Populated(f.found.cgroup) {
		// A search also fails for want of descriptors.
		f.found.cgroup = cmp.Or(p.node.findCgroup(state.nodeUID(), state.sandboxes), f.found.cgroup)
	}
	var processes []string
	processes, f.populated = p.node.inhabitants(f.found.cgroup)
	state.sandboxes = slices.DeleteFunc(state.sandboxes, func(s *podSandbox) bool { return p.node.netnsOf(s, processes) == "" })
	f.strayed = !f.populated && p.node.hasStrayed(state)
	switch {
	case f.found.cgroup == "":
		f.missing = errNoCgroup
	case f.strayed:
		f.missing = errStrayed
	default:
		f.found.network, f.missing = p.node.findNetwork(processes, state.sandboxes, state.Addresses)
		f.found.netnsID = netnsID(f.found.process)
	}
	f.running = f.populated || f.strayed || state.standing != deleted && slices.ContainsFunc(state.sandboxes, (*podSandbox).isNew)
	return f
}

func (p *Provider) exclusion(state *podState) string {
	pod := state.Pod
	for _, sandbox := range state.sandboxes {
		pod.Runtime += " " + sandbox.handler // A runtime class may have any name.
	}
	labels, known := p.namespaces[pod.Namespace]
	reason := exclusion(&pod, labels)
	if reason != "" && !known && !p.synced && exclusion(&pod, map[string]string{steerLabel: "enabled"}) == "" {
		return unreadNamespace
	}
	return reason
}

// remains reports whether there is a reason to remember the pod.
func (f *finding) remains(synced bool) bool {
	switch {
	case f.standing == present, f.steered && f.running:
		return true
	case f.standing == deleted:
		return false
	}
	// A sandbox that the CNI cannot tear down outlasts its pod and the pod's cgroup.
	return len(f.sandboxes) > 0 && (f.running || f.found.cgroup != "") || !synced && f.site.cgroup != ""
}

// settleAs tells the registry of a pod, unless that only trails a namesake, and returns when to look again.
func (p *Provider) settleAs(group *namesakes, f finding, ownsName bool) time.Duration {
	w := workload.Workload{Name: f.workloadName(), Cgroup: f.found.cgroup, Caller: model.Caller{Namespace: f.Namespace, Labels: f.Labels}}
	if p.opts.Identity {
		w.Caller.ServiceAccount, w.NamedPorts = f.ServiceAccount, f.Ports
	}
	if p.opts.Owners {
		w.Owner = f.Owner
	}
	if !ownsName {
		if w.Name += "/" + f.nodeUID(); !f.running || f.excluded != "" {
			f.steered, f.missedSince = false, time.Time{}
			p.reportEnd(f.podState, false)
			return retryInterval
		}
	}
	group.listed = append(group.listed, w.Name)
	// Until it has a sandbox, only news can show where it is.
	if p.settle(f, w) && f.hasSandbox() {
		// Look often at first, as every moment is traffic that is not steered.
		f.searches++
		return min(searchInterval*time.Duration(1+f.searches/100), retryInterval)
	}
	if f.searches = 0; f.standing == deleted || !ownsName {
		return retryInterval // No news may come of its end: containerd tells nothing of sandboxes from before it restarted.
	}
	return checkInterval
}

// settle enrols a pod, or records why not. It reports whether the pod is still to be found or enrolled.
func (p *Provider) settle(f finding, w workload.Workload) (pending bool) {
	if f.excluded != "" && !p.wasSteered(f, w) {
		w.Excluded = p.opts.Identity
		p.skip(f, w, f.excluded)
		return false
	}
	if f.missing == nil {
		w.Netns, w.Addresses = f.found.netns, f.found.addresses
		switch err := p.registry.Enrol(w); {
		case err == nil:
			f.site, f.stopped = f.found, false
			p.succeed(f)
			return false
		case errors.Is(err, admin.ErrUnavailable): // A successor has taken over.
			return true
		case errors.Is(err, fs.ErrNotExist): // A process may have just ended.
			f.missing = err
		case f.populated && p.registry.Keep(w) == nil:
			p.succeed(f)
			return true
		default:
			p.fail(f, w, err)
			return true
		}
	}
	p.settleMissing(f, w)
	return true
}

// settleMissing deals with a pod that is to be steered, and has not been found.
func (p *Provider) settleMissing(f finding, w workload.Workload) {
	// Between containers, or while the API lags, it keeps its place, and its labels still apply.
	kept := workload.ErrNotEnrolled
	if !f.stopped && !f.strayed {
		kept = p.registry.Keep(w)
	}
	switch {
	case kept == nil:
		p.succeed(f)
		return
	case !f.shouldBeFound():
		p.skip(f, w, f.idleReason())
		return
	}
	cause, enrolled := f.missing, !errors.Is(kept, workload.ErrNotEnrolled)
	if enrolled {
		cause = kept
	}
	if f.missedSince = cmp.Or(f.missedSince, time.Now()); f.fault.Reason != "" || time.Since(f.missedSince) >= p.allowance {
		p.fail(f, w, cause)
	} else if !enrolled {
		f.steered = false
		p.logFailure(w.Name, p.registry.Skip(w, cause.Error()))
	}
}

// wasSteered lets an earlier enrolment stand in for the labels of a namespace, while the API has not given them.
func (p *Provider) wasSteered(f finding, w workload.Workload) bool {
	return f.excluded == unreadNamespace && (f.site.cgroup != "" || !errors.Is(p.registry.Keep(w), workload.ErrNotEnrolled))
}

func (s *podState) hasSandbox() bool { return len(s.sandboxes) > 0 || len(s.Addresses) > 0 }

// shouldBeFound tells a pod that runs unseen from one that is starting or has ended.
func (f *finding) shouldBeFound() bool {
	// The kubelet removes the cgroup of a pod that has ended before it tells the API.
	neverFound := f.found.cgroup == "" && f.site.cgroup == ""
	return f.hasSandbox() && (f.running || neverFound)
}

func (f *finding) idleReason() string {
	if len(f.Addresses) == 0 && (f.running || f.site.cgroup == "") {
		return errNoAddress.Error()
	}
	return "it has no running process"
}

func (p *Provider) succeed(f finding) {
	f.steered, f.missedSince = true, time.Time{}
	p.reportEnd(f.podState, true)
}

func (p *Provider) skip(f finding, w workload.Workload, reason string) {
	f.steered, f.missedSince, w.Cgroup = false, time.Time{}, ""
	p.logFailure(w.Name, p.registry.Skip(w, reason))
	p.reportEnd(f.podState, false)
}

func (p *Provider) fail(f finding, w workload.Workload, cause error) {
	p.logFailure(w.Name, p.registry.Fail(w, cause.Error()))
	p.reportFault(f.podState, cause.Error())
}

func (p *Provider) logFailure(pod string, err error) {
	if err != nil && !errors.Is(err, admin.ErrUnavailable) {
		p.opts.Logger.Error("cannot update a pod's enrolment", "pod", pod, "error", err)
	}
}
