package units

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"shunt/daemon/admin"
	"shunt/daemon/internal/systemd"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
)

const (
	askEvery = 25 * time.Millisecond
	// answerPatience is the least that a daemon gets to answer, once it has been reached.
	answerPatience = 5 * time.Second
)

// ApartError says that a process does not stand for a unit, and why if it might have.
type ApartError struct{ Reason string }

func (e *ApartError) Error() string { return e.Reason }

// Command is this process, which is about to become a unit's command.
type Command struct {
	Flags
	Dir rundir.Dir
	// Alone has the kernel steer a unit's cgroup while no daemon runs.
	Alone func(name, cgroup string) error
	// Warn tells the command's user something.
	Warn func(text string)
}

// Steer returns nil once the command may start: its unit is steered, or will be when it can. Otherwise the error may be an *ApartError.
func (c *Command) Steer(ctx context.Context) error {
	u, ok := ownUnit()
	if !ok {
		return &ApartError{}
	}
	var waited bool
	var triedAlone time.Time
	for deadline := time.Now().Add(c.Wait); ; time.Sleep(askEvery) {
		patience := max(time.Until(deadline), answerPatience)
		a, err := c.ask(ctx, patience)
		if isAbsent(err) && c.adminAnswers(ctx) {
			// Unless it has only just started, this daemon takes no units: it is an older one, or in a container.
			if a, err = c.ask(ctx, patience); isAbsent(err) {
				return &ApartError{}
			}
		}
		switch {
		case a.Outcome == steered:
			if a.Reason != "" {
				c.Warn(a.Reason)
			}
			return nil
		case a.Outcome == apart:
			return &ApartError{a.Reason}
		case a.Outcome == unsteered:
			return c.goWithout(u, a.Reason)
		case err == nil:
			err = errors.New(a.Reason)
		case errors.Is(err, unix.EAFNOSUPPORT), errors.Is(err, unix.EPERM):
			deadline, err = time.Time{}, errors.New("the unit may not open a Unix socket: add AF_UNIX to its RestrictAddressFamilies=")
		case isAbsent(err):
			err = fmt.Errorf("no daemon is running in %s", c.Dir)
		}
		if a.Outcome == "" && time.Since(triedAlone) > time.Second {
			triedAlone = time.Now()
			if done, err := c.withoutDaemon(ctx, u); done {
				return err
			}
		}
		if ctx.Err() != nil || time.Now().After(deadline) {
			return c.goWithout(u, err.Error())
		}
		if !waited && time.Until(deadline) < c.Wait-time.Second {
			waited = true
			c.Warn(fmt.Sprintf("%v; waiting up to %v", err, c.Wait))
		}
	}
}

// ownUnit returns the service of a process that systemd seems to have started. Only systemd can say that it has.
func ownUnit() (unit, bool) {
	if started, said := os.LookupEnv("SYSTEMD_EXEC_PID"); said && started != strconv.Itoa(os.Getpid()) || !said && os.Getppid() != 1 {
		return unit{}, false
	}
	path, err := cgroup.Of(os.Getpid())
	if err == nil && path == "/" && os.Getenv("SYSTEMD_EXEC_PID") != "" {
		return unit{name: "the unit"}, true // It has a cgroup namespace of its own.
	}
	u, ok := unitAt(path)
	return u, ok && (os.Getenv("INVOCATION_ID") != "" || systemd.Booted())
}

func (c *Command) ask(ctx context.Context, patience time.Duration) (answer, error) {
	return request{Caller: c.Caller, Ports: c.Ports}.send(ctx, c.Dir, time.Now().Add(patience))
}

func (r request) send(ctx context.Context, dir rundir.Dir, deadline time.Time) (a answer, err error) {
	conn, err := dir.Dial(ctx, "unix", rundir.UnitSocket)
	if errors.Is(err, unix.EAGAIN) {
		return answer{again, "the daemon is busy"}, nil
	} else if err != nil {
		return a, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(deadline)
	_ = json.NewEncoder(conn).Encode(r) // The daemon may have answered already.
	if err := json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&a); err != nil {
		return answer{again, "the daemon does not answer"}, nil
	}
	return a, nil
}

func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ECONNREFUSED)
}

// adminAnswers reports whether a daemon is steering, which only root can tell.
func (c *Command) adminAnswers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	_, err := admin.Call[struct{}](ctx, string(c.Dir), http.MethodGet, admin.StatusPath)
	return err == nil
}

// withoutDaemon does what root can while none can be reached, and reports whether that settles the matter.
func (c *Command) withoutDaemon(ctx context.Context, u unit) (done bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, systemdPatience)
	defer cancel()
	service, err := ask(ctx, u)
	if err != nil {
		if os.Getenv("INVOCATION_ID") == "" {
			return true, &ApartError{} // Nothing says that it is more than an orphan.
		}
		return false, nil
	}
	root, err := cgroup.Mount()
	if err != nil {
		return false, nil
	}
	a := applicant{unit: u, pid: os.Getpid(), root: os.Geteuid() == 0, alone: len(cgroup.Processes(root+u.cgroup)) == 1, wants: c.Caller, ports: c.Ports}
	if reason := judge(a, &service, c.Dir); reason != "" {
		return true, &ApartError{reason}
	}
	return len(c.Ports) == 0 && c.Alone(u.name, root+u.cgroup) == nil, nil
}

func (c *Command) goWithout(u unit, reason string) error {
	if len(c.Ports) > 0 {
		return fmt.Errorf("%s cannot be steered, so nothing would guard its --port: %s", u.name, reason)
	}
	if c.Required {
		return fmt.Errorf("%s cannot be steered, and --required says that it must: %s", u.name, reason)
	}
	c.Warn(fmt.Sprintf("%s starts unsteered: %s", u.name, reason))
	return nil
}
