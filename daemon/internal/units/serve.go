package units

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/admin"
	"shunt/daemon/internal/systemd"
	"shunt/internal/cgroup"
	"shunt/internal/descriptor"
)

const (
	// maxMessage bounds a request and an answer.
	maxMessage = 32 << 10
	// A unit has at most maxPending requests at once, and each takes at least pause, whatever it asks.
	maxPending = 2
	pause      = 50 * time.Millisecond
	// requestPatience is how long a command may take to ask, and systemdPatience how long systemd may take to answer.
	requestPatience = 5 * time.Second
	systemdPatience = 10 * time.Second
)

// Admit takes a connection to the unit socket. It does not wait, and keeps nothing for a process that is in no service.
func (p *Provider) Admit(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(requestPatience))
	peer, err := peerOf(conn.(*net.UnixConn))
	if err != nil {
		reply(conn, answer{again, err.Error()})
		return
	}
	path, _ := cgroup.Of(peer.pid)
	u, ok := unitAt(path)
	switch {
	case !ok:
		reply(conn, answer{apart, "this process is in no service of the system's"})
	case !p.takeTurn(u):
		reply(conn, answer{again, u.name + " has too many requests open"})
	default:
		go func() {
			defer p.endTurn(u)
			reply(conn, p.serve(conn, peer, u))
			_ = peer.pidfd.Close()
			time.Sleep(pause)
		}()
		return
	}
	_ = peer.pidfd.Close()
}

func reply(conn net.Conn, a answer) {
	_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	_ = json.NewEncoder(conn).Encode(a) // The command asks again.
	_ = conn.Close()
}

func (p *Provider) takeTurn(u unit) bool {
	p.turns.Lock()
	defer p.turns.Unlock()
	if p.pending[u] == maxPending {
		return false
	}
	p.pending[u]++
	return true
}

func (p *Provider) endTurn(u unit) {
	p.turns.Lock()
	defer p.turns.Unlock()
	if p.pending[u]--; p.pending[u] == 0 {
		delete(p.pending, u)
	}
}

func (p *Provider) serve(conn net.Conn, peer *peer, u unit) answer {
	var r request
	if err := json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&r); err != nil {
		return answer{again, "the request cannot be read"}
	}
	ctx, cancel := context.WithTimeout(context.Background(), systemdPatience)
	defer cancel()
	service, err := ask(ctx, u)
	if err != nil {
		return answer{again, err.Error()}
	}
	if r.Gate {
		return p.serveGate(ctx, peer, u, &service)
	}
	a := applicant{unit: u, pid: peer.pid, root: peer.uid == 0, wants: r.Caller, ports: r.Ports}
	a.alone = a.root && len(cgroup.Processes(p.CgroupRoot+u.cgroup)) == 1
	// If it is still alive, all that was found under its number was about this process.
	if reason := judge(a, &service, p.Dir); reason != "" || !peer.alive() {
		return answer{apart, reason}
	}
	// A Workload that selects the unit comes first, so it must be in force before the command goes on.
	if !p.isSteered(u) && p.SyncWorkloads(ctx) != nil {
		return answer{again, "the daemon is busy"}
	}
	switch err := p.grant(a, service.Starts(a.pid)); {
	case errors.Is(err, admin.ErrUnavailable):
		return answer{again, err.Error()}
	case err != nil:
		return answer{unsteered, err.Error()}
	}
	if w, ok := p.listed(u); ok && w.Idle != "" {
		return answer{steered, u.name + " " + w.Skipped}
	}
	return answer{Outcome: steered}
}

func ask(ctx context.Context, u unit) (systemd.Service, error) {
	manager, err := systemd.Dial(ctx)
	if err != nil {
		return systemd.Service{}, err
	}
	defer manager.Close()
	return manager.Service(u.name)
}

// peer is the process that made a connection.
type peer struct {
	pid, uid int
	pidfd    *os.File
}

func peerOf(conn *net.UnixConn) (*peer, error) {
	var who *unix.Ucred
	var pidfd int
	err := descriptor.With(conn, func(fd int) (err error) {
		if who, err = unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err != nil {
			return err
		}
		// Before Linux 6.5 there is only the number.
		if pidfd, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PEERPIDFD); errors.Is(err, unix.ENOPROTOOPT) {
			pidfd, err = unix.PidfdOpen(int(who.Pid), 0)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return &peer{int(who.Pid), int(who.Uid), os.NewFile(uintptr(pidfd), "pidfd")}, nil
}

func (p *peer) alive() bool {
	for {
		if ended, err := unix.Poll([]unix.PollFd{{Fd: int32(p.pidfd.Fd()), Events: unix.POLLIN}}, 0); !errors.Is(err, unix.EINTR) {
			return err == nil && ended == 0
		}
	}
}
