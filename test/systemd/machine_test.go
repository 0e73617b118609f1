//go:build systemd

package systemd

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
	"shunt/test/harness"
	"shunt/test/internal/enclosure"
)

// machine is a system of one test's own.
type machine struct {
	t *testing.T
	// outside is the network beyond its link. Servers there outlast its reboots.
	outside *harness.Network
	// disk holds its root, and its changes to /usr.
	disk string

	// These are of the current boot. off is closed when systemd has ended.
	cgroup  *sandbox.Cgroup
	systemd *os.Process
	off     chan struct{}
}

// boot starts a machine that has no shunt, and lets the test run beside others.
func boot(t *testing.T) *machine {
	t.Helper()
	t.Parallel()
	m := &machine{t: t, outside: harness.NewNetwork(t), disk: t.TempDir()}
	m.format()
	m.serveNames()
	t.Cleanup(m.end)
	m.powerOn()
	m.awaitBoot()
	return m
}

func (m *machine) format() {
	const script = `mkdir usr work root root/usr root/mnt root/root root/run root/tmp root/dev
		cp -RP --preserve=mode "$0"/etc "$0"/var "$0"/bin "$0"/sbin "$0"/lib "$0"/lib64 root
		rm -rf root/var/run; ln -s ../run root/var/run
		printf '%s\n' "$1" >root/etc/machine-id
		printf '%s\n' "$2" >root/etc/systemd/resolved.conf`
	cmd := exec.Command("sh", "-ec", script, cacheMount+"/root", fmt.Sprintf("%x", rand.Text()[:16]), resolvedConf)
	cmd.Dir = m.disk
	if output, err := cmd.CombinedOutput(); err != nil {
		m.t.Fatalf("make the disk: %v: %s", err, output)
	}
}

// powerOn starts systemd, with a new /run, bpffs, cgroup tree and network namespace. It returns once commands can run.
func (m *machine) powerOn() {
	m.t.Helper()
	group, err := sandbox.NewCgroup("machine")
	harness.Must(m.t, err)
	m.cgroup = group
	network := sandboxtest.Netns(m.t)
	m.plugIn(network)
	var output strings.Builder
	cmd := exec.Command(testBinary, initArgument, m.disk)
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: enclosure.Namespaces, Setsid: true}
	harness.Must(m.t, network.Do(func() error { return group.Start(cmd) }))
	off := make(chan struct{})
	m.systemd, m.off = cmd.Process, off
	go func() {
		_ = cmd.Wait() // Its output says more.
		close(off)
	}()
	harness.Eventually(m.t, func() error {
		if !m.isOn() {
			m.t.Fatalf("systemd did not start: %s: %s", cmd.ProcessState, &output)
		}
		_, err := os.Stat(m.path("/run/systemd/private"))
		return err
	})
}

// awaitBoot waits until systemd has no job left. Units may have failed.
func (m *machine) awaitBoot() {
	m.t.Helper()
	m.await("systemctl is-system-running --wait | grep -x -e running -e degraded")
}

func (m *machine) isOn() bool {
	select {
	case <-m.off:
		return false
	default:
		return m.off != nil
	}
}

// shutDown has systemd stop every unit, and end.
func (m *machine) shutDown() {
	m.t.Helper()
	const powerOff = syscall.Signal(34 + 4) // SIGRTMIN+4, as glibc counts.
	harness.Must(m.t, m.systemd.Signal(powerOff))
	select {
	case <-m.off:
	case <-time.After(2 * harness.Patience):
		m.t.Fatal("the machine does not shut down")
	}
	m.cutPower()
}

// cutPower ends every process at once.
func (m *machine) cutPower() {
	m.t.Helper()
	if m.cgroup != nil {
		harness.Must(m.t, m.cgroup.Close())
	}
	if m.off != nil {
		<-m.off
	}
}

// reboot keeps /etc, /usr and /var. It returns when the boot is complete.
func (m *machine) reboot() {
	m.t.Helper()
	m.shutDown()
	m.powerOn()
	m.awaitBoot()
}

// end fails the test if shunt has met a bug, and shows the journal if the test has failed.
func (m *machine) end() {
	defer m.cutPower()
	if !m.isOn() {
		return
	}
	journal := m.journal("")
	for _, sign := range []string{"panic: ", "fatal error: ", "a bug ended", "ordering cycle"} {
		if strings.Contains(journal, sign) {
			m.t.Errorf("the journal has %q", sign)
		}
	}
	if m.t.Failed() {
		const tail = 24 << 10
		state, _ := m.try("systemctl list-jobs; systemctl --failed; systemctl status --lines=0 shunt")
		m.t.Logf("the end of the journal:\n%s\n%s", journal[max(0, len(journal)-tail):], state)
	}
}
