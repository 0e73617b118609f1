package files

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"shunt/daemon/source"
	"shunt/internal/sandbox/sandboxtest"
)

func (t *tree) awaitHealth(s *Source, cause source.Cause, reason string) {
	t.Helper()
	t.await("the cause "+string(cause), func() bool {
		health := s.Health()
		return health.Cause == cause && strings.Contains(health.Reason, reason) && health.Since.IsZero() == (cause == "")
	})
}

func TestStaleWhileAPathIsAway(tt *testing.T) {
	for _, name := range []string{"rules", "rules/a.yaml"} {
		t := newTree(tt)
		t.write("rules/a.yaml", "1")
		s := t.watch(name)
		t.expect("rules/a.yaml", "1")
		t.awaitHealth(s, "", "")
		t.must(os.Rename(t.path(name), t.path("away")))
		t.awaitHealth(s, source.Unreadable, t.path(name)+": no such file")
		t.must(os.Symlink(t.path(name), t.path(name)))
		t.awaitHealth(s, source.Unreadable, "too many levels")
		t.must(os.Remove(t.path(name)))
		t.must(os.Rename(t.path("away"), t.path(name)))
		t.awaitHealth(s, "", "")
		t.expect("rules/a.yaml", "1")
	}
}

// A user namespace has a limit on watches of its own, so the test runs again in one.
func TestStaleWhileAFolderCannotBeWatched(tt *testing.T) {
	sandboxtest.RequireRoot(tt)
	const marker = "FILES_TEST_IN_USER_NAMESPACE"
	if os.Getenv(marker) == "" {
		self := exec.Command("/proc/self/exe", "-test.run=^"+tt.Name()+"$")
		root := []syscall.SysProcIDMap{{Size: 1}}
		self.Env, self.SysProcAttr = append(os.Environ(), marker+"=1"), &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER, UidMappings: root, GidMappings: root}
		if output, err := self.CombinedOutput(); err != nil {
			tt.Fatalf("%v: %s", err, output)
		}
		return
	}
	t := newTree(tt)
	mapped, err := os.ReadFile("/proc/self/uid_map")
	if t.must(err); strings.Join(strings.Fields(string(mapped)), " ") != "0 0 1" {
		t.Fatalf("this is not the test's own user namespace: %s", mapped)
	}
	allow := func(watches string) { t.must(os.WriteFile("/proc/sys/user/max_inotify_watches", []byte(watches), 0)) }
	allow("0")
	t.write("a.yaml", "1")
	s := t.watch(".")
	t.expect("a.yaml", "1")
	t.awaitHealth(s, source.Unwatched, "max_user_watches")
	allow("100")
	s.Reload(t.Context())
	t.awaitHealth(s, "", "")
}
