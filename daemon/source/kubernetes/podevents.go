package kubernetes

import (
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/types"

	"shunt/daemon/workload/pods"
)

// ReportPod is for pods.Options: a pod's fault becomes an Event on it, and so does the mending of one that was recorded.
func (s *Source) ReportPod(report pods.Report) {
	e, key := s.events, "pod "+report.Namespace+"/"+report.Name+" "+report.UID
	e.mu.Lock()
	defer e.mu.Unlock()
	last, warned := e.pending[key], e.warned[key]
	delete(e.pending, key)
	n := &notice{
		about:    &subject{resource: core("pods", "Pod"), namespace: report.Namespace, name: report.Name, uid: types.UID(report.UID)},
		occasion: fmt.Sprint(report.Time.UnixNano()), due: time.Now().Add(settleTime),
	}
	switch {
	case report.Reason != "":
		n.level, n.reason, n.message = warning, "NotSteered", "shunt should steer this pod and cannot, and keeps trying: "+report.Reason
		if last != nil { // A reason that keeps changing must not put it off for good.
			n.due = last.due
		}
		e.pending[key] = n
	case report.Steered && warned:
		n.level, n.reason, n.message = normal, "Steered", "shunt now steers this pod."
		e.pending[key] = n
	default:
		delete(e.warned, key)
	}
}
