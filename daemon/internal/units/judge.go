package units

import (
	"fmt"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/daemon/internal/systemd"
	"shunt/internal/rundir"
	"shunt/maps"
)

// request is all that a command says.
type request struct {
	// Caller is the identity that it expects.
	Caller model.Caller `json:"caller"`
	Ports  []uint16     `json:"ports,omitempty"`
	// Gate says that it is the unit's gate, and wants only what a Workload gives the unit.
	Gate bool `json:"gate,omitempty"`
}

// outcome is what becomes of a request.
type outcome string

const (
	steered outcome = "steered"
	// apart says that the command does not stand for its unit. Root's gets a cgroup of its own.
	apart outcome = "apart"
	// unsteered says that the unit should be steered and cannot be just now.
	unsteered outcome = "unsteered"
	// again asks for another try in a moment.
	again outcome = "again"
)

type answer struct {
	Outcome outcome `json:"outcome"`
	// Reason is for the command's user.
	Reason string `json:"reason,omitempty"`
}

// applicant is a process that asks for its unit to be steered. The kernel has said all but wants and ports.
type applicant struct {
	unit
	pid  int
	root bool
	// alone says that the unit has no other process.
	alone bool
	wants model.Caller
	ports []uint16
}

// judge returns why an applicant does not stand for its unit, or "" if it does.
func judge(a applicant, service *systemd.Service, dir rundir.Dir) string {
	if a.pid != service.MainPID && a.pid != service.ControlPID {
		return "this process is not one that systemd has started for " + a.name
	}
	callers := declared(service, dir)
	switch {
	case slices.ContainsFunc(callers, a.asksFor):
		return ""
	case a.root && service.Starts(a.pid) && (a.alone || len(callers) > 0):
		return "" // A script that ends by becoming the command.
	case len(callers) == 0:
		return fmt.Sprintf(`the ExecStart= of %s does not begin with "shunt exec": write it there, or leave it out and select the unit with a Workload`, a.name)
	}
	return fmt.Sprintf("the ExecStart= of %s asks for %s; a variable in it must come from Environment=, or a file that only root can change", a.name, describe(callers[0]))
}

func (a applicant) asksFor(r request) bool {
	return maps.IdentityOf(r.Caller) == maps.IdentityOf(a.wants) && slices.Equal(r.Ports, a.ports)
}

func describe(r request) string {
	c := r.Caller
	text := "the namespace " + c.Namespace
	if len(r.Ports) > 0 {
		text += fmt.Sprint(", the ports ", r.Ports)
	}
	if c.ServiceAccount != "" {
		text += ", the service account " + c.ServiceAccount
	}
	return strings.TrimSuffix(text+" and the labels "+c.Labels.String(), " and the labels ")
}
