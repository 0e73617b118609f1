// Package sandboxtest wraps package sandbox for tests.
package sandboxtest

import (
	"fmt"
	"os"
	"testing"

	"shunt/internal/sandbox"
)

// Main is the body of a TestMain. As root, it runs the tests in network and mount
// namespaces of their own, with the addresses of sandbox.RouteLocally.
func Main(m interface{ Run() int }) {
	code, err := 1, error(nil)
	switch {
	case os.Geteuid() != 0:
		code = m.Run()
	case !sandbox.Isolated():
		code, err = sandbox.Reexec()
	default:
		if err = sandbox.RouteLocally(); err == nil {
			code = m.Run()
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

// RequireRoot skips the test unless it runs as root. When CI is set, it fails it instead.
func RequireRoot(t testing.TB) {
	t.Helper()
	switch {
	case os.Geteuid() == 0:
	case os.Getenv("CI") != "":
		t.Fatal("this test needs root")
	default:
		t.Skip("this test needs root")
	}
}

// Cgroup makes a cgroup that is emptied and removed when the test ends.
func Cgroup(t testing.TB) *sandbox.Cgroup {
	t.Helper()
	RequireRoot(t)
	c, err := sandbox.NewCgroup("shunt-test")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// Netns makes a network namespace that is closed when the test ends.
func Netns(t testing.TB) *sandbox.Netns {
	t.Helper()
	RequireRoot(t)
	n, err := sandbox.NewNetns()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { n.Close() })
	return n
}
