package stale

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"shunt/daemon/source"
)

func TestASpellLastsUntilEveryPartIsWell(t *testing.T) {
	var log strings.Builder
	tracker := Tracker{Log: slog.New(slog.NewTextHandler(&log, nil)), Lost: "lost", Regained: "regained"}
	tracker.Clear("never in trouble")
	tracker.Set("name", source.Misconfigured, errors.New("no such node"))
	since := tracker.Health().Since
	expect := func(cause source.Cause, reason string) {
		t.Helper()
		if got, want := tracker.Health(), (source.Health{Cause: cause, Reason: reason, Since: since}); got != want || since.IsZero() {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	tracker.Set("a", source.Unreachable, errors.New("a hangs"))
	expect(source.Misconfigured, "no such node (and 1 more)")
	before := time.Now()
	tracker.Set("b", source.Unreachable, errors.New("b hangs"))
	tracker.Set("a", source.Unreachable, errors.New("a is\n  refused"))
	outage := tracker.Health().Since
	if !outage.After(since) || outage.After(before) {
		t.Errorf("the outage is since %v, want between %v and %v", outage, since, before)
	}
	since = outage
	expect(source.Unreachable, "a is refused (and 2 more)")
	tracker.Clear("name")
	tracker.Clear("b")
	expect(source.Unreachable, "a is refused")
	tracker.Clear("a")
	if got := tracker.Health(); got != (source.Health{}) {
		t.Errorf("after the spell: %+v", got)
	}
	if text := log.String(); strings.Count(text, "msg=lost") != 2 || strings.Count(text, "msg=regained") != 1 {
		t.Errorf("the log:\n%s", text)
	}
}

func TestAnErrorPageIsCutShort(t *testing.T) {
	var tracker Tracker
	tracker.Set("", source.Unreachable, errors.New("x"+strings.Repeat("é", 5000)))
	if reason := tracker.Health().Reason; len(reason) > 2*maxReason || !utf8.ValidString(reason) {
		t.Errorf("%d bytes: %q", len(reason), reason)
	}
}

type writerFunc func()

func (f writerFunc) Write(p []byte) (int, error) { f(); return len(p), nil }

func TestHealthDoesNotWaitForTheLog(t *testing.T) {
	var tracker Tracker
	var seen []source.Cause
	tracker.Log = slog.New(slog.NewTextHandler(writerFunc(func() { seen = append(seen, tracker.Health().Cause) }), nil))
	tracker.Set("", source.Denied, errors.New("no"))
	tracker.Clear("")
	if len(seen) != 2 || seen[0] != source.Denied || seen[1] != "" {
		t.Errorf("while the log was written, the causes were %q", seen)
	}
}
