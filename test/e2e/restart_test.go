package e2e

import (
	"fmt"
	"syscall"
	"testing"

	"shunt/test/harness"
)

func TestAResolversSocketsOutlastTheDaemon(t *testing.T) {
	n := shop(t)
	daemon := n.Start("--dns")
	connected, kept := n.Client(), n.Client()
	ask := func(when string) {
		t.Helper()
		if result := connected.Send(harness.Request{URL: "dns://" + harness.Resolver + "/web.test", Reuse: true}); !result.Only("10.96.0.1") {
			t.Errorf("%s: %+v", when, result)
		}
	}
	ask("at first")
	kept.Load(harness.Request{URL: "dns+tcp://" + harness.Resolver + "/web.test", Reuse: true})
	next := n.Start("--dns")
	daemon.Succeeds()
	kept.Stop("10.96.0.1")

	// The first daemon took the lock, and so is the one that /proc/locks names.
	expectSentence(t, n, fmt.Sprintf(`(pid %d): stop it first, with "kill %[1]d"`, next.Pid), harness.Binary(), "cleanup")

	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		next.End(signal)
		next = n.Start("--dns")
		ask(fmt.Sprint("after a daemon was ", signal))
	}
}
