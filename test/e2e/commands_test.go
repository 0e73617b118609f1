package e2e

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"shunt/internal/cgroup"
	"shunt/test/harness"
)

func TestExecIsTheCommand(t *testing.T) {
	n := shop(t)
	n.Start()
	for want, args := range map[int][]string{7: {"sh", "-c", "exit 7"}, 126: {n.Rules + "/shop.yaml"}, 127: {"no-such-command"}} {
		if output, code := n.Run(harness.Binary(), append([]string{"exec", "--"}, args...)...); code != want {
			t.Errorf("%s: want exit code %d, got %d: %s", args, want, code, output)
		}
	}
	cmd := exec.Command(harness.Binary(), "exec", "--user", "1234:5678", "--", "sh", "-c", `trap 'exit 9' TERM; read word; echo "$word $(id -u):$(id -G)"; sleep 600 & wait`)
	cmd.Stdin = strings.NewReader("hello\n")
	p := n.Spawn(cmd)
	p.AwaitOutput("hello 1234:5678\n")
	if code := p.End(syscall.SIGTERM); code != 9 {
		t.Errorf("after a signal, exit code %d", code)
	}
}

// connectPrograms returns those that run when a cgroup's process connects.
func connectPrograms(t *testing.T, cgroup string) (ids []ebpf.ProgramID) {
	t.Helper()
	dir, err := os.Open(cgroup)
	harness.Must(t, err)
	defer dir.Close()
	found, err := link.QueryPrograms(link.QueryOptions{Target: int(dir.Fd()), Attach: ebpf.AttachCGroupInet4Connect})
	harness.Must(t, err)
	for _, program := range found.Programs {
		ids = append(ids, program.ID)
	}
	return ids
}

func TestCleanupLeavesNothing(t *testing.T) {
	for name, flags := range map[string]func(*harness.Node) []string{
		"its own cgroup": func(*harness.Node) []string { return nil },
		"a given cgroup": func(n *harness.Node) []string { return []string{"--cgroup", n.Home.Path} },
	} {
		t.Run(name, func(t *testing.T) {
			n := shop(t)
			n.TCP("unsteered", "10.96.0.2:80")
			n.Write("workload.yaml", workloadAt("apps"))
			apps := n.Cgroup("apps")
			daemon, c := n.Start(flags(n)...), n.Client()
			var programs []ebpf.ProgramID
			harness.Eventually(t, func() error {
				programs = append(connectPrograms(t, n.Status().Cgroup), connectPrograms(t, apps.Path)...)
				return harness.Unless(len(programs) == 2, "want a program on each cgroup, got %v", programs)
			})
			expectSentence(t, n, "a daemon is running", harness.Binary(), "cleanup")
			expectShop(t, c, "v1")

			daemon.End(syscall.SIGKILL)
			harness.Must(t, os.WriteFile(filepath.Join(n.RunDir, "inputs.journal.new"), nil, 0o600))
			n.Shunt("cleanup")
			c.Expect(harness.DB, "unsteered")
			if _, err := os.Stat(n.RunDir); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("the run folder stays: %v", err)
			}
			expectNoTrace(t, n.RunDir, n.Root.Path)
			harness.Eventually(t, func() error {
				program, err := ebpf.NewProgramFromID(programs[0])
				_ = program.Close()
				return harness.Unless(errors.Is(err, fs.ErrNotExist), "the program is still loaded: %v", err)
			})
			n.Shunt("cleanup")
		})
	}
}

// expectNoTrace looks for mounts below a folder, and for cgroups of shunt's below another.
func expectNoTrace(t *testing.T, dir, cgroup string) {
	t.Helper()
	mounts, err := os.ReadFile("/proc/self/mounts")
	harness.Must(t, err)
	if strings.Contains(string(mounts), dir) {
		t.Errorf("a mount stays below %s", dir)
	}
	harness.Must(t, filepath.WalkDir(cgroup, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && path != cgroup && strings.HasPrefix(entry.Name(), "shunt") {
			t.Errorf("the cgroup %s stays", path)
		}
		return err
	}))
}

// withCgroups returns a command line that runs a script in a mount namespace where the cgroup2 tree is
// gone. If part is a cgroup, it takes the tree's usual place.
func withCgroups(t *testing.T, n *harness.Node, part, script string) []string {
	t.Helper()
	root, err := cgroup.Mount()
	harness.Must(t, err)
	const prepare = `set -e; unset SHUNT_CGROUP_ROOT; mkdir -p tree; [ -z "$2" ] || mount --bind "$2" tree; umount -l "$1"
[ -z "$2" ] || mount --bind tree /sys/fs/cgroup; `
	return []string{"unshare", "--mount", "--wd", n.Dir, "sh", "-c", prepare + script, harness.Binary(), root, part}
}

func TestDemo(t *testing.T) {
	n := harness.New(t)
	temporary := filepath.Join(n.Dir, "tmp")
	harness.Must(t, os.Mkdir(temporary, 0o755))
	n.Env = append(n.Env, "TMPDIR="+temporary)
	line := withCgroups(t, n, n.Root.Path, `"$0" demo; ! grep "$TMPDIR" /proc/self/mounts`)
	output, code := n.Run(line[0], line[1:]...)
	if code != 0 {
		t.Fatalf("exit code %d", code)
	}
	contains(t, output, "v2")
	if left, _ := os.ReadDir(temporary); len(left) > 0 {
		t.Errorf("the demo left %v", left)
	}
	expectNoTrace(t, temporary, n.Root.Path)
}

// expectSentence runs a command that must fail, with one line that holds a text.
func expectSentence(t *testing.T, n *harness.Node, want string, line ...string) {
	t.Helper()
	if output, code := n.Run(line[0], line[1:]...); code != 1 || !strings.Contains(output, want) || strings.Contains(output, "\n") {
		t.Errorf("%s: want exit code 1 and one line with %q, got %d: %s", line, want, code, output)
	}
}

func asNobody(line ...string) []string {
	return append([]string{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"}, line...)
}

func TestWhatIsMissingIsOneSentence(t *testing.T) {
	n := shop(t)
	run := n.Daemon().Args
	expectSentence(t, n, "run shunt as root", asNobody(run...)...)
	expectSentence(t, n, "needs root", asNobody(harness.Binary(), "demo")...)
	for _, capability := range []string{"sys_admin", "net_admin"} {
		expectSentence(t, n, "needs CAP_"+strings.ToUpper(capability)+":",
			append([]string{"setpriv", "--bounding-set=-" + capability, "--inh-caps=-all"}, run...)...)
	}
	expectSentence(t, n, "no cgroup2 file system is mounted", withCgroups(t, n, "", `"$0" run rules`)...)
	expectSentence(t, n, "not a folder of a cgroup2 file system", append(run, "--cgroup", n.Dir)...)
	expectSentence(t, n, `start "shunt run" first`, harness.Binary(), "exec", "--", "true")
	expectSentence(t, n, "no daemon is running", harness.Binary(), "status")
}
