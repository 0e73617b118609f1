package dns

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

// The C library looks names up with a resolv.conf that is mounted in the test's own mount namespace.
func TestTheSystemResolver(t *testing.T) {
	sandboxtest.RequireRoot(t)
	if !sandbox.Isolated() {
		t.Fatal("the test has no mount namespace of its own")
	}
	s := newServer(t)
	front(t, s, "127.0.0.2:53", startResolver(t))
	front(t, s, "127.0.0.3:53", deadResolver(t))
	conf := filepath.Join(t.TempDir(), "resolv.conf")
	must(os.Create(conf)).Close()
	if err := unix.Mount(conf, "/etc/resolv.conf", "", unix.MS_BIND, ""); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Unmount("/etc/resolv.conf", unix.MNT_DETACH) }()

	// A look-up that takes this long has left the stub to wait out its own timeout.
	const stubTimeout = 30 * time.Second
	const live, dead, service, genuine = "nameserver 127.0.0.2\n", "nameserver 127.0.0.3\n", "240.240.0.1", "10.9.9.9"
	for _, c := range []struct{ conf, name, want string }{
		{live, "reviews", service},
		{live + "search a.test b.test\noptions ndots:5", "reviews", service},
		{live + "search corp.test\noptions no-tld-query", "reviews", service},
		{live + "search empty.test", "reviews", service},
		{live + "search broken.test refused.test", "reviews", service},
		{live + "search mute.test", "reviews", service},
		{dead + "search corp.test a.test", "reviews", service},
		{live + "search corp.test\noptions use-vc", "reviews", service},
		{live + "search corp.test\noptions ndots:5", "reviews.example.com", genuine},
		{dead + live, "reviews.example.com", genuine},
	} {
		if err := os.WriteFile(conf, []byte(c.conf+"\noptions timeout:30\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		start := time.Now()
		out, err := exec.Command("getent", "--no-addrconfig", "-s", "dns", "ahosts", c.name).CombinedOutput()
		if took := time.Since(start); !strings.HasPrefix(string(out), c.want+" ") || took >= stubTimeout {
			t.Errorf("%s with %q: %q, %v, after %v", c.name, c.conf, out, err, took)
		}
	}
}
