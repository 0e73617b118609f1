package doctor

import (
	"errors"
	"fmt"
	"strings"

	"shunt/internal/identity"
	"shunt/loader"
)

func (e *examination) identity() Check {
	silence := e.ask()
	s := e.status.Identity
	if s == nil && (silence == nil || e.Daemon == nil || !e.Daemon.Rules.Identity) {
		return Check{Result: Skipped, Detail: "it is off"}
	}
	if err := loader.VerifyInbound(); err != nil {
		return failure(err, "boot another kernel, and report this one with the verifier's log")
	}
	const look = `"shunt status" has the details`
	switch {
	case s == nil:
		return passed("the kernel accepts the programs that guard workloads")
	case len(s.Unguarded) > 0:
		troubles := []string{fmt.Sprintf("%d workloads may accept what their policies deny", len(s.Unguarded))}
		for _, w := range s.Unguarded[:min(len(s.Unguarded), shownWorkloads)] {
			troubles = append(troubles, w.Workload+": "+w.Reason)
		}
		return failure(errors.New(strings.Join(troubles, "; ")), look)
	case s.Shut:
		return failure(errors.New("the policies have not been read yet, so workloads accept nothing"), look)
	case s.Counts[identity.Missing] > 0:
		return failure(fmt.Errorf("%d identities have no valid certificate", s.Counts[identity.Missing]), look)
	case s.ProbesProblem != "":
		return warning(s.ProbesProblem, "give the kubelet a cgroup of its own, and name it with --kubelet-cgroup")
	case s.Counts[identity.Overdue] > 0:
		return warning(fmt.Sprintf("%d certificates are overdue for renewal", s.Counts[identity.Overdue]), look)
	}
	return passed("each workload that a policy selects is guarded")
}
