package rules

import (
	"context"
	"fmt"
	"maps"
	"testing"

	"shunt/config"
	"shunt/config/plan"
	"shunt/daemon/internal/journal"
	"shunt/daemon/source"
)

// given is a source that delivers what the test gives it.
type given chan source.Change

func (given) Name() string { return "given" }

func (g given) Run(ctx context.Context, deliver source.Sink) error {
	for {
		select {
		case change := <-g:
			deliver(source.Batch{Changes: []source.Change{change}, Synced: true})
		case <-ctx.Done():
			return nil
		}
	}
}

// entries returns a file with a ServiceEntry, on two lines, for each of some hosts.
func entries(hosts ...string) (text string) {
	for _, host := range hosts {
		text += fmt.Sprintf("---\n{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {name: %s}, spec: {hosts: [%[1]s.test], "+
			"ports: [{number: 80, name: p, protocol: TCP}], resolution: STATIC, endpoints: [{address: 10.1.0.1}]}}\n", host)
	}
	return text
}

// startGiven starts a node with one file, and returns a function that replaces that.
func startGiven(t *testing.T, dir, first string) (*node, func(text string)) {
	files := make(given, 1)
	write := func(text string) { files <- source.Change{Name: "all", Data: []byte(text)} }
	write(first)
	return startWith(t, files, config.Options{AssignAddresses: true}, dir), write
}

func TestMovedDocumentsAreReadAgainWhenTheirLinesMatter(t *testing.T) {
	var hosts []string
	for i := range 3 * lineBatch {
		hosts = append(hosts, fmt.Sprint("s", i))
	}
	text := entries(hosts...) + "---\n{apiVersion: networking.istio.io/v1, kind: DestinationRule, metadata: {name: d}, spec: {host: unknown.test}}\n"
	n, write := startGiven(t, t.TempDir(), text)
	lineOfLast := func() int { return n.Plan().Clusters[plan.ClusterID(hosts[len(hosts)-2]+".test:80")].Origin.Line }
	before := lineOfLast()

	write(entries("new") + text)
	n.untilCluster("new.test:80", "10.1.0.1")
	n.until("the warning on its new line", func() bool {
		problems := n.State().Diagnostics
		return len(problems) == 1 && problems[0].Line == 2*len(hosts)+4
	})
	if lineOfLast() != before {
		t.Error("a document that nobody has asked about was read again")
	}
	state := n.State()
	n.AwaitLines(t.Context())
	n.until("the new lines", func() bool { return lineOfLast() == before+2 })
	if after := n.State(); after.Plans != state.Plans || after.Generation != state.Generation {
		t.Errorf("new lines counted as new rules: from %+v to %+v", state, after)
	}
}

func TestAddressesAssignedAfterTheStartAreJournalled(t *testing.T) {
	dir := t.TempDir()
	n, write := startGiven(t, dir, entries("a", "b"))
	write(entries("b", "c"))
	n.untilCluster("c.test:80", "10.1.0.1")
	n.stop()
	saved, err := journal.Read(n.opts.Journal)
	if got, want := restoreAddresses(saved), n.Plan().Assigned; err != nil || len(want) != 2 || !maps.Equal(got, want) {
		t.Errorf("the journal has %v (%v), want %v", got, err, want)
	}
}
