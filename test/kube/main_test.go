// Package kube tests the chart and the image on a real cluster of two nodes. Run it with "make test-kube".
//
// The tests share the cluster, each in Kubernetes namespaces of its own. Those that
// disturb neither shunt nor a node are parallel, and so run after all the others.
package kube

import (
	"fmt"
	"os"
	"testing"
	"time"

	"shunt/test/kube/internal/cluster"
)

func TestMain(m *testing.M) {
	if !cluster.Inside() {
		fmt.Fprintln(os.Stderr, `These tests run inside a cluster: use "make test-kube", with TESTFLAGS='-run NAME' for some of them.`)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var unless = cluster.Unless

// eventually waits for a check to pass, and returns how long that took.
func eventually(t *testing.T, check func() error) time.Duration {
	t.Helper()
	start := time.Now()
	must(t, cluster.Await(check))
	return time.Since(start).Round(time.Millisecond)
}
