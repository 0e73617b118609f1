// Package keeper is the main process of the systemd service. It runs the daemon as its child, and holds a
// copy of each listening socket, so that connections and queries wait while one daemon follows another.
//
//	SIGUSR2  starts a daemon, which takes over
//	SIGINT   exits and leaves the daemons running, for the keeper that systemd starts next: a restart
//	SIGTERM  has the daemons drain, and exits after them
//	SIGHUP   goes to the daemon
//
// A keeper has no state of its own. The sockets and its ends of the links to the daemons are in
// systemd's descriptor store, and the daemons tell the rest.
package keeper

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"syscall"
	"time"

	"shunt/daemon/internal/memory"
	"shunt/daemon/internal/sdnotify"
)

const (
	// The service fails after maxFailures starts in a row. The pause between them doubles from firstPause.
	maxFailures = 5
	firstPause  = 250 * time.Millisecond
	// It also fails after maxBrief daemons in a row have steered for less than briefLife.
	maxBrief  = 10
	briefLife = time.Second
)

// The exit codes. The unit has systemd start another keeper after any failure but exitGivenUp.
const (
	exitRefused = 1
	exitUsage   = 2
	exitGivenUp = 69
)

type keeper struct {
	// path is taken at the start, since an upgrade replaces the file.
	path    string
	log     *slog.Logger
	store   store
	daemons []*daemon
	events  chan event

	// wanted says that a daemon is to be started even if one steers.
	wanted bool
	// announced says that systemd takes the service for started, and refused that it has been told of this start's failure.
	announced, refused bool
	failures, brief    int
	// pausedUntil holds the next start back. awaySince is zero while a daemon steers.
	pausedUntil, awaySince time.Time
	// replacedAt is when the daemon in charge last gave way to another.
	replacedAt time.Time

	// The keeper exits with code: at once if done, and after its daemons if stopping.
	done, stopping bool
	code           int
	// terminated says that it has had a SIGTERM.
	terminated bool
}

func (k *keeper) run(signals <-chan os.Signal) int {
	for {
		k.startIfDue()
		due := k.enforceDeadlines()
		if k.done || k.stopping && len(k.daemons) == 0 {
			return k.code
		}
		select {
		case e := <-k.events:
			k.handle(e)
		case signal := <-signals:
			k.obey(signal)
		case <-due:
		}
	}
}

func (k *keeper) first(is func(*daemon) bool) *daemon {
	if i := slices.IndexFunc(k.daemons, is); i >= 0 {
		return k.daemons[i]
	}
	return nil
}

func (k *keeper) inCharge() *daemon { return k.first((*daemon).steering) }

// needsStart is false while a daemon is starting: of two, the one with the older settings might win.
func (k *keeper) needsStart() bool {
	return !k.stopping && !k.done && k.first((*daemon).starting) == nil && (k.wanted || k.inCharge() == nil)
}

func (k *keeper) startIfDue() {
	if k.needsStart() && !time.Now().Before(k.pausedUntil) {
		k.wanted = false
		if err := k.spawn(); err != nil {
			k.failed("no daemon started at "+time.Now().Format("15:04:05.000"), err.Error(), false)
		}
	}
}

func (k *keeper) obey(signal os.Signal) {
	switch current := k.inCharge(); {
	case signal == syscall.SIGUSR2:
		k.wanted = true
	case signal == syscall.SIGHUP && current != nil:
		_ = current.Signal(signal)
	case signal == syscall.SIGINT && !k.stopping:
		k.done = true
	case signal == syscall.SIGTERM && !k.stopping:
		k.stop(0, "Stopping")
	case signal == syscall.SIGTERM && k.terminated:
		for _, d := range k.daemons {
			d.kill("a second SIGTERM has cut the drain short")
		}
	}
	k.terminated = k.terminated || signal == syscall.SIGTERM
}

func (k *keeper) handle(e event) {
	d := e.from
	switch {
	case e.ended:
		k.ended(d, e.exit)
	case e.Kind == kindState:
		k.changed(d, e.message)
	case e.Kind == kindError:
		d.reason = e.Error
	case !d.dismissed.IsZero():
	case e.Kind == kindHold && e.fd != noFD:
		d.keys[e.Key] = true
		k.store.hold(e.Key, e.fd)
		return
	case e.Kind == kindDrop:
		delete(d.keys, e.Key)
		k.store.drop(e.Key)
	case e.Kind == kindReplace && d.steering():
		k.wanted = true
	}
	closeFD(e.fd)
}

func (k *keeper) changed(d *daemon, report message) {
	wasInCharge := d.steering()
	if d.report = report; !d.dismissed.IsZero() {
		return
	}
	switch report.State {
	case starting:
	case borrowing:
		k.lend(d)
	case steering:
		k.tookCharge(d)
	case stopping:
		if k.dismiss(d); wasInCharge {
			k.stop(0, "Stopping")
		}
	case failing:
		if k.dismiss(d); wasInCharge {
			k.lost(d, "it has met an error")
		}
	case replaced:
		if k.dismiss(d); wasInCharge {
			k.replacedAt = time.Now()
		}
	}
}

func (k *keeper) lend(d *daemon) {
	var err error
	for key, fd := range k.store.sockets {
		if d.borrowed = time.Now(); err == nil {
			err = d.send(message{Kind: kindLend, Key: key}, fd)
		}
	}
	if err != nil || d.send(message{Kind: kindLent}, noFD) != nil {
		d.kill("it did not take the listeners")
	}
}

func (k *keeper) tookCharge(d *daemon) {
	d.ready = time.Now()
	// Reports come by different links, and so in no order.
	latest := d
	for _, other := range k.daemons {
		if other.steering() && other.report.Since > latest.report.Since {
			latest = other
		}
	}
	// The others have given way already, unless they have another run folder.
	for _, other := range k.daemons {
		if other.steering() && other != latest {
			k.dismiss(other)
		}
	}
	k.store.keepOnly(latest.keys)
	k.awaySince, k.failures = time.Time{}, 0
	if !d.adopted && latest == d {
		k.announce(fmt.Sprintf("Steering (daemon %d)", d.Pid))
		memory.Shrink()
	}
}

func (k *keeper) announce(status string) {
	k.announced = true
	if err := sdnotify.ReadyWith(status); err != nil {
		k.log.Warn("cannot notify systemd", "error", err)
	}
}

func (k *keeper) ended(d *daemon, exit *os.ProcessState) {
	k.daemons = slices.DeleteFunc(k.daemons, func(other *daemon) bool { return other == d })
	k.store.forget(d.stored)
	// A panic has the same code as wrong settings, and tells no reason.
	wrongSettings := exit != nil && exit.ExitCode() == exitUsage && d.reason != ""
	if exit != nil {
		d.reason = cmp.Or(d.reason, exit.String())
	}
	switch reason := cmp.Or(d.reason, "it has exited"); {
	case d.steering():
		k.lost(d, reason)
	case d.starting() && !d.adopted:
		k.failed(fmt.Sprintf("daemon %d failed", d.Pid), reason, wrongSettings)
	case d.killed:
		k.log.Warn("a daemon was killed", "pid", d.Pid, "reason", reason)
	}
}

// lost is for a daemon that was in charge.
func (k *keeper) lost(d *daemon, reason string) {
	k.log.Error("the daemon has stopped steering", "pid", d.Pid, "reason", reason)
	if k.brief++; time.Since(d.ready) > briefLife {
		k.brief = 0
	}
	if k.brief >= maxBrief {
		k.giveUp(fmt.Sprintf("%d daemons in a row have ended within %v of their start, the last with: %s", maxBrief, briefLife, reason))
	} else {
		_ = sdnotify.Status("Starting")
	}
}

// failed is for a daemon that never came to steer. What happened is worded anew each time, since the package's script waits for a new status.
func (k *keeper) failed(what, reason string, wrongSettings bool) {
	current := k.inCharge()
	if current == nil {
		k.log.Error("the daemon did not start", "reason", reason)
		k.pausedUntil = time.Now().Add(firstPause << k.failures)
		if k.failures++; k.failures >= maxFailures || wrongSettings && !k.announced && len(k.store.sockets) == 0 {
			k.giveUp(reason)
		}
		return
	}
	k.log.Error("the new daemon did not start, so the running one carries on", "running", current.Pid, "reason", reason)
	status := fmt.Sprintf("Not replaced (%s, %d steers on): %s", what, current.Pid, reason)
	switch {
	case k.wanted:
	case current.unkept() && !wrongSettings && k.announced:
		// After a takeover that has failed halfway, it tells systemd that it is the main process.
		k.store.forget(current.stored)
		_ = sdnotify.Main(current.Pid)
		k.announce(status)
		k.done = true
	case !k.announced && !k.refused:
		// Only an exit makes "systemctl restart" fail. The next keeper tries as well, since
		// it may be the operator's next attempt, and otherwise settles for the running daemon.
		_ = sdnotify.Status(status)
		k.store.mark(refusedName)
		k.done, k.code = true, exitRefused
	default:
		k.announce(status)
	}
}

func (k *keeper) giveUp(reason string) {
	k.log.Error(`giving up: once the cause is removed, run "systemctl start" again`, "reason", reason)
	k.stop(exitGivenUp, "Failed: "+reason)
}

func (k *keeper) stop(code int, status string) {
	k.stopping, k.code = true, code
	_ = sdnotify.Status(status)
	var longest time.Duration
	for _, d := range k.daemons {
		k.dismiss(d)
		longest = max(longest, d.report.Drain)
	}
	k.store.keepOnly(nil)
	if k.announced {
		_ = sdnotify.Stopping()
	}
	_ = sdnotify.Extend(longest + 2*exitPatience)
}
