package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"shunt/l7/accesslog"
	"shunt/test/harness"
	"shunt/test/internal/streams"
)

// holdingStreams makes a daemon that kept one outlast the test.
var holdingStreams = []string{"--drain-timeout", "10m"}

// expectLogged checks that the daemons, which wrote to one log, have accounted for each stream once.
func expectLogged(t *testing.T, log string, reports ...streams.Report) {
	t.Helper()
	var count int
	var carried int64
	for _, r := range reports {
		count, carried = count+r.Streams+1, carried+r.Bytes // It took one more to finish them.
	}
	t.Logf("%d streams carried %d bytes", count, carried)
	harness.Eventually(t, func() error {
		text, _ := os.ReadFile(log)
		var records int
		var logged int64
		for line := range strings.Lines(string(text)) {
			var r accesslog.Record
			if err := json.Unmarshal([]byte(line), &r); err != nil {
				return err
			} else if r.Protocol != "TCP" && r.Status != http.StatusSwitchingProtocols {
				continue
			} else if r.Reason != "" {
				return fmt.Errorf("a record tells of a failure: %s", line)
			}
			records, logged = records+1, logged+r.ReceivedBytes+r.SentBytes
		}
		// Blocks and TLS add a little to the data.
		return harness.Unless(records == count && logged >= carried && logged < carried+carried/50, "%d records tell of %d bytes", records, logged)
	})
}

func TestManyStreamsSurviveTakeoversThatOverlap(t *testing.T) {
	n := harness.New(t)
	n.Write("streams.yaml", n.ServeStreams())
	first := n.Start(holdingStreams...)
	client := n.Client()
	client.OpenStreams(harness.Streams[0]+"?idle=100", harness.Streams[1]+"?idle=100", harness.Streams[0], harness.Streams[1])
	a, b := n.Spawn(n.Daemon(holdingStreams...)), n.Spawn(n.Daemon(holdingStreams...))
	first.Succeeds()
	harness.Eventually(t, func() error { return harness.Unless(!a.Running() || !b.Running(), "both still run") })
	n.AwaitMetric(harness.InheritedStreams, harness.Is(210))
	client.FinishStreams()
}

func TestStreamsMoveThoughTheDrainHasNoTime(t *testing.T) {
	n := harness.New(t)
	n.Write("streams.yaml", n.ServeStreams())
	first := n.Start("--drain-timeout", "0s")
	client := n.Client()
	client.OpenStreams(harness.Streams[0]+"?idle=20", harness.Streams[0], harness.Streams[1])
	n.Start()
	first.Succeeds()
	client.FinishStreams()
}

func TestStreamsStayWithTheOldDaemonWhileTheSuccessorCannotTakeThem(t *testing.T) {
	n := harness.New(t)
	n.Write("streams.yaml", n.ServeStreams())
	first := n.Start(holdingStreams...)
	client := n.Client()
	client.OpenStreams(harness.Streams[0]+"?idle=150", harness.Streams[0], harness.Streams[1])
	limited := append([]string{"--nofile=300"}, n.Daemon(holdingStreams...).Args...)
	second := n.Await(n.Spawn(exec.Command("prlimit", limited...)))
	first.AwaitOutput("descriptor")
	harness.Must(t, second.Signal(syscall.SIGSTOP))
	first.AwaitOutput("does not answer")
	harness.Must(t, second.Signal(syscall.SIGCONT))
	// They reach the third only through the second.
	n.Start(holdingStreams...)
	first.Succeeds()
	second.Succeeds()
	n.AwaitMetric(harness.InheritedStreams, harness.Is(160))
	client.FinishStreams()
}
