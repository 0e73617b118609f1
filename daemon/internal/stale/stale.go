// Package stale sums up the troubles of a source's parts, such as its queries or folders, as one source.Health.
package stale

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"shunt/daemon/source"
)

// maxReason bounds a reason, which may hold a server's whole error page.
const maxReason = 400

// Tracker is safe for concurrent use. The zero value has no trouble.
type Tracker struct {
	// Log, if set, is told when a cause appears and when the last trouble ends, and not of each failure between.
	Log *slog.Logger
	// Lost and Regained are its messages.
	Lost, Regained string

	mu       sync.Mutex
	troubles map[string]source.Health // By part.
	counts   map[source.Cause]int
}

// Set records a part's trouble, in place of any that it had.
func (t *Tracker) Set(part string, cause source.Cause, err error) {
	reason := strings.Join(strings.Fields(err.Error()), " ")
	if len(reason) > maxReason {
		reason = strings.ToValidUTF8(reason[:maxReason], "") + "…"
	}
	t.mu.Lock()
	if len(t.troubles) == 0 {
		t.troubles, t.counts = map[string]source.Health{}, map[source.Cause]int{}
	}
	isNews := t.counts[cause] == 0
	next := source.Health{Cause: cause, Reason: reason, Since: time.Now()}
	if old, had := t.troubles[part]; had {
		next.Since = old.Since
		t.counts[old.Cause]--
	}
	t.troubles[part] = next
	t.counts[cause]++
	t.mu.Unlock() // Health must not wait for the log.
	if isNews && t.Log != nil {
		t.Log.Warn(t.Lost, "cause", cause, "error", reason)
	}
}

// Clear ends a part's trouble, if it has one.
func (t *Tracker) Clear(part string) {
	t.mu.Lock()
	old, had := t.troubles[part]
	if had {
		t.counts[old.Cause]--
		delete(t.troubles, part)
	}
	wasLast := had && len(t.troubles) == 0
	t.mu.Unlock()
	if wasLast && t.Log != nil {
		t.Log.Info(t.Regained)
	}
}

// Health names one trouble: the oldest of those that have the most common cause.
// So an outage shows through a lesser trouble that was there before.
func (t *Tracker) Health() (named source.Health) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, each := range t.troubles {
		if lead := t.counts[each.Cause] - t.counts[named.Cause]; lead > 0 || lead == 0 && each.Since.Before(named.Since) {
			named = each
		}
	}
	if others := len(t.troubles) - 1; others > 0 {
		named.Reason += fmt.Sprintf(" (and %d more)", others)
	}
	return named
}
