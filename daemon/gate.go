package daemon

import (
	"context"
	"fmt"
	"net/http"
	"strconv"

	"shunt/config/model"
	"shunt/daemon/admin"
	"shunt/daemon/internal/gate"
)

// GenerateGates is the systemd generator that has the selected services call PassGate before they start.
// It calls read for the Workloads, unless a daemon has left word of those in force.
func GenerateGates(dir string, read func() ([]*model.Workload, error)) error {
	return gate.Generate(dir, read)
}

// PassGate returns once the calling service, or else the slice that is named, is steered. An error says why it must start without that.
func PassGate(ctx context.Context, slice string) error { return gate.Pass(ctx, slice) }

// OutlastUnits returns once the steered units that are being stopped along with shunt's service have stopped.
func OutlastUnits(ctx context.Context) error { return gate.Outlast(ctx) }

// selectWorkloads hears of each plan's.
func (d *daemon) selectWorkloads(workloads []*model.Workload) {
	d.host.Set(workloads)
	d.gates.Set(workloads)
}

// admitUnit answers a gate.
func (d *daemon) admitUnit(r *http.Request) (gate.Answer, error) {
	pid, err := strconv.Atoi(r.FormValue("pid"))
	if err != nil {
		return gate.Answer{}, fmt.Errorf("pid: %w", err)
	}
	unready, err := d.admitGate(r.Context(), r.FormValue("cgroup"), pid)
	return gate.Answer{Unready: unready}, err
}

func (d *daemon) admitGate(ctx context.Context, cgroup string, pid int) (unready string, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.active, cancel)()
	unready = d.unready(d.pipeline.State())
	// A daemon that has given way meanwhile has enrolled nothing.
	if d.host.Admit(ctx, cgroup, pid) != nil || d.active.Err() != nil || d.successor.Load() != nil {
		return "", admin.ErrUnavailable
	}
	return unready, nil
}
