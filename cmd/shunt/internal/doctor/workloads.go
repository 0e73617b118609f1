package doctor

import (
	"errors"
	"fmt"
	"strings"
)

// shownWorkloads bounds those of each kind that a check names.
const shownWorkloads = 3

func (e *examination) workloads() Check {
	silence := e.ask()
	if silence != nil {
		return Check{Result: Skipped, Detail: "it needs a running daemon"}
	}
	faults, filtered, idle := e.status.Unsteered, e.status.Filtered, e.status.Idle
	var troubles, remedies []string
	if len(faults) > 0 {
		troubles = append(troubles, fmt.Sprintf("%d should be steered and cannot be", len(faults)))
		remedies = append(remedies, `"shunt status" lists them all; the daemon keeps trying`)
	}
	for _, fault := range faults[:min(len(faults), shownWorkloads)] {
		troubles = append(troubles, fault.Name+": "+fault.Reason)
	}
	for _, loss := range filtered[:min(len(filtered), shownWorkloads)] {
		troubles, remedies = append(troubles, loss.Unit+": "+loss.Problem), append(remedies, loss.Advice())
	}
	for _, w := range idle[:min(len(idle), shownWorkloads)] {
		troubles = append(troubles, w.String())
	}
	if len(idle) > 0 {
		remedies = append(remedies, `correct or remove a Workload that steers nothing, unless its unit runs only at times; "systemctl list-units" has the names`)
	}
	if more := max(0, len(filtered)-shownWorkloads) + max(0, len(idle)-shownWorkloads); more > 0 {
		troubles = append(troubles, fmt.Sprintf(`"shunt status" lists %d more`, more))
	}
	detail, remedy := strings.Join(troubles, "; "), strings.Join(remedies, "; ")
	switch {
	case len(faults) > 0:
		return failure(errors.New(detail), remedy)
	case len(troubles) > 0:
		return warning(detail, remedy)
	}
	return passed("each that should be steered is")
}
