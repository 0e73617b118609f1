// Package gate has shunt steer a systemd service from its first request to its last.
//
// A generator gives each service that a Workload selects a first command, the gate, which ends once the daemon has
// enrolled the service's cgroup. At a stop, shunt's own service waits for the selected ones.
// Neither adds to systemd's ordering, so there can be no cycle, and each wait has a limit.
package gate

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/daemon/admin"
	"shunt/daemon/internal/systemd"
	"shunt/daemon/internal/units"
	"shunt/internal/cgroup"
)

const (
	service = "shunt.service"

	// Path is the admin route by which a gate has its cgroup enrolled.
	Path = "/v1/gate"

	// startPatience is for shunt's service to start and read its sources. It counts from
	// that start, so that services which follow one another do not each wait for as long.
	startPatience = 20 * time.Second
	// answerPatience is for a daemon that has started, or its successor, to answer.
	answerPatience = 5 * time.Second
	// quickAnswer is how long a gate waits before it asks systemd whether it should, and pause is between two tries.
	quickAnswer = 250 * time.Millisecond
	pause       = 50 * time.Millisecond
)

// Answer says that a gate's cgroup has been enrolled, if a Workload selects it.
type Answer struct {
	// Unready is why some rules may not be in force yet.
	Unready string `json:"unready,omitempty"`
}

// gate holds up one unit.
type gate struct {
	// unit is the service that runs the gate, and cgroup is what is to be enrolled.
	unit, cgroup string
	began        time.Time
}

// Pass returns once the calling service, or else the slice that is named, is steered by all the rules.
// An error says why it goes on without that.
func Pass(ctx context.Context, slice string) error {
	own, err := cgroup.Of(os.Getpid())
	if err != nil {
		return err
	}
	unit, top, ok := systemd.ServiceAt(own)
	if !ok {
		return errors.New("this process is in no service's cgroup")
	}
	g := gate{unit: unit, cgroup: strings.TrimPrefix(top, "/"), began: time.Now()}
	if slice != "" {
		// systemd makes it at the moment when it lets the slice's units start, and takes over one that exists.
		g.cgroup = filepath.Join(slicePath(slice)...)
		root, err := cgroup.Mount()
		if err != nil {
			return err
		}
		if err := os.MkdirAll(filepath.Join(root, g.cgroup), 0o755); err != nil {
			return err
		}
	}
	if answer, err := g.ask(ctx, quickAnswer); err == nil && answer.Unready == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, startPatience+answerPatience)
	defer cancel()
	dial := systemd.Dial
	if os.Geteuid() != 0 {
		dial = systemd.DialBus
	}
	manager, err := dial(ctx)
	if err != nil {
		return err
	}
	defer manager.Close()
	return g.wait(ctx, manager)
}

func (g gate) wait(ctx context.Context, manager *systemd.Manager) error {
	own, err := manager.Progress(g.unit)
	if err != nil {
		return err
	}
	// systemd fails a service whose gate outlasts its TimeoutStartSec.
	limit := g.began.Add(min(startPatience, own.Timeout/2))
	for patience := quickAnswer; ; patience = min(2*patience, answerPatience/4) {
		answer, failure := g.ask(ctx, min(patience, max(time.Until(limit), pause)))
		switch {
		case failure == nil && answer.Unready == "":
			return nil
		case failure != nil && !errors.Is(failure, admin.ErrDown) && !errors.Is(failure, admin.ErrUnavailable) && !errors.Is(failure, context.DeadlineExceeded):
			return failure
		}
		s, err := g.look(manager)
		if err != nil {
			return err
		}
		s.answered = failure == nil
		if until, reason := g.patience(s); time.Now().After(until) || time.Now().After(limit) {
			if s.answered {
				return fmt.Errorf("it is steered, but %s", answer.Unready)
			}
			return errors.New(reason)
		}
		time.Sleep(pause)
	}
}

func (g gate) ask(ctx context.Context, patience time.Duration) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if os.Geteuid() != 0 {
		unready, err := units.AskAsGate(ctx, serviceDir)
		return Answer{unready}, err
	}
	query := url.Values{"cgroup": {g.cgroup}, "pid": {strconv.Itoa(os.Getpid())}}
	return admin.Call[Answer](ctx, runDir(), http.MethodPost, Path+"?"+query.Encode())
}

// situation is what a gate knows while it waits.
type situation struct {
	shunt systemd.Progress
	// queued says that systemd is yet to start shunt, and heldUp has the units that wait for the gate's.
	queued bool
	heldUp map[string]bool
	// answered says that only a source is missing.
	answered bool
}

func (g gate) look(manager *systemd.Manager) (s situation, err error) {
	// The jobs come first: a service that starts between the two questions is then seen in one of them.
	jobs, err := manager.Jobs()
	if err != nil {
		return s, err
	}
	job := jobs[service]
	s.queued = job.Type == "restart" || job.Type == "start" && job.State == "waiting"
	if own, ok := jobs[g.unit]; ok {
		s.heldUp = manager.HeldUpBy(own)
	}
	s.shunt, err = manager.Progress(service)
	return s, err
}

// patience returns until when waiting is of use, and why it is not after that.
func (g gate) patience(s situation) (until time.Time, reason string) {
	started := s.shunt.Began.Add(startPatience)
	switch {
	case s.answered && (s.heldUp["network-online.target"] || servesRules(g.unit)):
		return time.Time{}, ""
	case s.answered:
		return started, ""
	case s.heldUp[service]:
		return time.Time{}, service + " is ordered after it"
	case s.queued:
		return g.began.Add(startPatience), service + " has not started in time"
	case s.shunt.State == "activating":
		return started, service + " has not started in time"
	case s.shunt.State == "active", s.shunt.State == "reloading":
		return slices.MaxFunc([]time.Time{started, g.began.Add(answerPatience)}, time.Time.Compare), "the daemon does not answer"
	}
	return time.Time{}, service + " is " + s.shunt.State
}

// servesRules reports whether a unit, by its name, runs something that a source is read from.
func servesRules(unit string) bool {
	return slices.ContainsFunc([]string{"consul", "containerd", "crio", "etcd", "k0s", "k3s", "kube", "rke2"}, func(name string) bool {
		return strings.HasPrefix(unit, name)
	})
}
