package pods

import "time"

const (
	// remindEvery repeats the report of a fault that lasts, as the API server keeps an Event for an hour.
	remindEvery = 30 * time.Minute
	// restateEvery is the least time before a fault is reported again with another reason.
	restateEvery = 5 * time.Minute
)

// Report is news of a pod that should be steered and is not.
type Report struct {
	// UID is the kubelet's, which a static pod's Events have too.
	UID, Namespace, Name string
	// Reason is empty once the fault has ended. Steered then says that it was mended, and did not just cease to matter.
	Reason  string
	Steered bool
	Time    time.Time
}

func (p *Provider) reportFault(state *podState, reason string) {
	if age := time.Since(state.fault.Time); age < restateEvery || state.fault.Reason == reason && age < remindEvery {
		return
	}
	state.fault = Report{UID: state.nodeUID(), Namespace: state.Namespace, Name: state.Name, Reason: reason, Time: time.Now()}
	p.opts.Logger.Warn("a pod that should be steered is not; the daemon keeps trying", "pod", state.workloadName(), "reason", reason)
	p.send(state.fault)
}

func (p *Provider) reportEnd(state *podState, steered bool) {
	if state.fault.Reason == "" {
		return
	}
	end := state.fault
	end.Reason, end.Steered, end.Time, state.fault = "", steered, time.Now(), Report{}
	if steered {
		p.opts.Logger.Info("a pod that was not steered now is", "pod", state.workloadName())
	}
	p.send(end)
}

func (p *Provider) send(report Report) {
	if p.opts.Report != nil {
		p.opts.Report(report)
	}
}
