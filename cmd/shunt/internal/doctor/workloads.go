package doctor

import (
	"fmt"
	"strings"
)

func (e *examination) workloads() Check {
	const shown = 3
	faults := e.status.Unsteered
	switch {
	case e.status.PID == 0:
		return Check{Result: Skipped, Detail: "it needs a running daemon"}
	case len(faults) == 0:
		return passed("each that should be steered is")
	}
	var troubles []string
	for _, fault := range faults[:min(len(faults), shown)] {
		troubles = append(troubles, fault.Name+": "+fault.Reason)
	}
	return failure(fmt.Errorf("%d should be steered and cannot be; %s", len(faults), strings.Join(troubles, "; ")),
		`"shunt status" lists them all; the daemon keeps trying`)
}
