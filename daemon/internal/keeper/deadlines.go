package keeper

import (
	"fmt"
	"time"
)

const (
	// awayPatience is how long the sockets are held while no daemon steers.
	awayPatience = 10 * time.Second
	// loadingPatience takes its place while one is loading its rules and programs, of which there may be many.
	loadingPatience = 30 * time.Second
	// answerPatience is for a daemon to answer its keeper. It leaves the time to start another.
	answerPatience = awayPatience / 2
	// borrowerPatience is for a daemon that has the sockets, and so keeps them open, to start steering.
	borrowerPatience = 30 * time.Second
	// takeoverPatience ends before systemd's time for a start does, which would stop the running daemon too.
	takeoverPatience = time.Minute
	// leftOverPatience is for a daemon that was starting under the last keeper, with settings that may since have been mended.
	// It comes before a takeoverPatience, within the same time.
	leftOverPatience = 15 * time.Second
	// exitPatience is for a daemon to exit after its drain.
	exitPatience = 15 * time.Second
	// unkeptDrain is for a daemon that cannot tell its drain-timeout, which its unit had kept under 90 seconds.
	unkeptDrain = 90*time.Second - exitPatience
)

// deadline returns when a daemon is taken to hang, and what it has then failed to do.
func (k *keeper) deadline(d *daemon) (since time.Time, patience time.Duration, task string) {
	switch {
	case d.killed:
	case !d.dismissed.IsZero():
		return d.dismissed, d.report.Drain + exitPatience, "exit"
	case !d.starting():
	case d.adopted && d.report.State == "":
		return d.found, answerPatience, "answer"
	case d.adopted:
		return d.found, leftOverPatience, "start"
	case !d.borrowed.IsZero():
		return d.borrowed, borrowerPatience, "start"
	case k.inCharge() != nil:
		return d.found, takeoverPatience, "take over"
	}
	return time.Time{}, 0, ""
}

// enforceDeadlines does what is overdue, and returns a channel that receives when there is more to do.
func (k *keeper) enforceDeadlines() <-chan time.Time {
	now := time.Now()
	var next time.Time
	overdue := func(at time.Time) bool {
		if at.After(now) && (next.IsZero() || at.Before(next)) {
			next = at
		}
		return !at.After(now)
	}
	for _, d := range k.daemons {
		if since, patience, task := k.deadline(d); task != "" && overdue(since.Add(patience)) {
			d.kill(fmt.Sprintf("it did not %s within %v", task, patience))
		}
	}
	if k.inCharge() == nil && len(k.store.sockets) > 0 {
		if k.awaySince.IsZero() {
			k.awaySince = now
		}
		patience := awayPatience
		if d := k.first((*daemon).starting); d != nil && d.report.State != "" {
			patience = loadingPatience
		}
		if overdue(k.awaySince.Add(patience)) {
			k.log.Error("no daemon has come, so the listeners are closed and proxy-down applies", "waited", now.Sub(k.awaySince).Round(time.Second))
			k.store.keepOnly(nil)
		}
	}
	// A daemon that has taken over without a word is of a release that has no keeper, and has made itself the main process.
	if d := k.first((*daemon).starting); d != nil && d.report.State == "" && k.replacedAt.After(d.found) && overdue(k.replacedAt.Add(answerPatience)) {
		k.log.Info("leaving the service to an older release", "pid", d.Pid)
		k.store.keepOnly(nil)
		k.done = true
	}
	if k.needsStart() && overdue(k.pausedUntil) {
		next = now
	}
	if next.IsZero() {
		return nil
	}
	return time.After(next.Sub(now))
}
