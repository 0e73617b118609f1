package sandbox_test

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"testing"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestJoinedNamespaceLeavesFromItsOwnAddress(t *testing.T) {
	pod := sandboxtest.Netns(t)
	prefixes := func(v4, v6 string) []netip.Prefix {
		return []netip.Prefix{netip.MustParsePrefix(v4), netip.MustParsePrefix(v6)}
	}
	must(t, sandbox.Join(
		sandbox.End{Device: "pod0", Addresses: prefixes("192.168.7.1/24", "fc00::1/64")},
		sandbox.End{Netns: pod, Device: "eth0", Addresses: prefixes("192.168.7.2/24", "fc00::2/64"), DefaultRoute: true}))
	for address, want := range map[string]string{"10.1.2.3:80": "192.168.7.2", "[fd00::9]:80": "fc00::2"} {
		l, err := net.Listen("tcp", address)
		must(t, err)
		defer l.Close()
		must(t, pod.Do(func() error {
			c, err := net.Dial("tcp", address)
			if err == nil {
				c.Close()
			}
			return err
		}))
		c, err := l.Accept()
		must(t, err)
		c.Close()
		if got := c.RemoteAddr().(*net.TCPAddr).IP.String(); got != want {
			t.Errorf("%s saw %s, want %s", address, got, want)
		}
	}
	if sandbox.RouteLocally() == nil {
		t.Error("RouteLocally changed a namespace that is in use")
	}
}

func TestCloseEndsWhatRunsInACgroup(t *testing.T) {
	top := sandboxtest.Cgroup(t)
	child, err := top.Child("a/b")
	must(t, err)
	cmd := exec.Command("sleep", "60")
	must(t, child.Start(cmd))
	must(t, top.Close())
	if cmd.Wait() == nil {
		t.Error("the command ran to its end")
	}
	if _, err := os.Stat(top.Path); err == nil {
		t.Error("the cgroup is still there")
	}
}
