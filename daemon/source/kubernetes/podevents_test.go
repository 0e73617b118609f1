package kubernetes

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"shunt/daemon/workload/pods"
)

func TestAPodsFaultAndItsEndBecomeEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Source{events: newEvents(nil, Options{})}
		report := func(reason string, steered bool) {
			s.ReportPod(pods.Report{UID: "1", Namespace: "shop", Name: "web", Reason: reason, Steered: steered, Time: time.Now()})
		}
		want := func(when string, reasons ...string) {
			t.Helper()
			time.Sleep(settleTime)
			var got []string
			for key, due := range s.events.takeDue() {
				got = append(got, due.level+" "+due.reason+" "+due.kind+" "+due.name)
				s.events.settle(key, due.notice)
			}
			if !slices.Equal(got, reasons) {
				t.Errorf("%s: got %q, want %q", when, got, reasons)
			}
		}
		report("a moment's trouble", false)
		report("", true)
		want("mended at once")
		report("lasting trouble", false)
		want("not mended", "Warning NotSteered Pod web")
		want("still not mended")
		report("", true)
		want("mended", "Normal Steered Pod web")
		report("more trouble", false)
		want("again", "Warning NotSteered Pod web")
		report("", false)
		if want("deleted"); len(s.events.pending)+len(s.events.warned) != 0 {
			t.Errorf("left behind: %v, %v", s.events.pending, s.events.warned)
		}
	})
}
