package units

import (
	"context"
	"errors"
	"strings"

	"golang.org/x/sys/unix"

	"shunt/daemon/admin"
	"shunt/daemon/internal/systemd"
	"shunt/internal/rundir"
)

// AskAsGate is for a gate that is not root, and so cannot reach the admin socket. Its errors are those of a call to that.
func AskAsGate(ctx context.Context, dir rundir.Dir) (unready string, err error) {
	deadline, _ := ctx.Deadline()
	a, err := request{Gate: true}.send(ctx, dir, deadline)
	switch {
	case isAbsent(err), errors.Is(err, unix.EACCES): // The run folder is root's alone until a daemon has opened it.
		return "", admin.ErrDown
	case err != nil:
		return "", err
	case a.Outcome == again:
		return "", admin.ErrUnavailable
	case a.Outcome != steered:
		return "", errors.New(a.Reason)
	}
	return a.Reason, nil
}

// serveGate believes only the process that systemd is waiting for, since the unit is enrolled in that one's network namespace.
func (p *Provider) serveGate(ctx context.Context, peer *peer, u unit, service *systemd.Service) answer {
	if service.ControlPID != peer.pid || service.Step != "condition" || !peer.alive() {
		return answer{apart, "this process is not the ExecCondition= of " + u.name}
	}
	unready, err := p.AdmitGate(ctx, strings.TrimPrefix(u.cgroup, "/"), peer.pid)
	if err != nil {
		return answer{again, err.Error()}
	}
	return answer{steered, unready}
}
