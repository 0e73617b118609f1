//go:build compat

package compat

import (
	"testing"

	"shunt/test/harness"
)

// The release neither hands streams on nor takes them.
func TestStreamsDrainInATakeoverFromAndByTheRelease(t *testing.T) {
	n := harness.New(t)
	n.Write("streams.yaml", n.ServeStreams())
	n.Program = released(t)
	old := n.Start("--drain-timeout", "10m")
	for _, next := range []string{harness.Binary(), released(t)} {
		client := n.Client()
		client.OpenStreams(harness.Streams...)
		n.Program = next
		daemon := n.Start("--drain-timeout", "10m")
		if old.AwaitOutput("draining"); next != harness.Binary() {
			old.AwaitOutput("takes no streams")
		}
		if !old.Running() {
			t.Error("the old daemon did not wait for its streams")
		}
		client.FinishStreams()
		old.Succeeds()
		old = daemon
	}
}
