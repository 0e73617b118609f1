package kernel

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"shunt/config/plan"
	"shunt/internal/sandbox"
	"shunt/loader"
)

// hooks is how many programs steer a cgroup.
const hooks = 10

func openCgroup(t *testing.T, c *sandbox.Cgroup) int {
	t.Helper()
	dir, err := os.Open(c.Path)
	check(t, err)
	t.Cleanup(func() { _ = dir.Close() })
	return int(dir.Fd())
}

// attached counts the programs on the cgroup itself.
func attached(t *testing.T, c *sandbox.Cgroup) (count int) {
	t.Helper()
	fd := openCgroup(t, c)
	for kind := range ebpf.AttachCgroupInetSockRelease + 1 {
		// Some of these kinds are not for cgroups.
		if found, err := link.QueryPrograms(link.QueryOptions{Target: fd, Attach: kind}); err == nil {
			count += len(found.Programs)
		}
	}
	return count
}

func TestNestedCgroupsAreSteeredOnce(t *testing.T) {
	n := prepare(t, loader.Options{})
	n.become(caller)
	outer := n.cgroup
	middle := child(t, outer, "middle")
	inner := child(t, middle, "inner")
	enter(t, inner)
	// A second run of the programs would take the endpoint for a service.
	serve(t, vip, endpoint(0), endpoint(1))
	n.apply(serviceAt(vip, to(endpoint(0))), serviceAt(endpoint(0), to(endpoint(1))))
	expect := func(holder *sandbox.Cgroup) {
		t.Helper()
		for _, c := range []*sandbox.Cgroup{outer, middle, inner} {
			equal(t, "the programs of "+c.Path, attached(t, c), map[bool]int{true: hooks}[c == holder])
		}
		for _, m := range []mode{tcp, udp, sendto} {
			equal(t, "backend", lands(t, m, vip), endpoint(0))
		}
	}
	for _, step := range [][2]*sandbox.Cgroup{{inner, inner}, {outer, outer}, {middle, outer}, {outer, outer}} {
		check(t, n.Steer(idOf(t, step[0]), step[0].Path))
		expect(step[1])
	}
	for _, step := range [][2]*sandbox.Cgroup{{outer, middle}, {middle, inner}} {
		check(t, n.Release(idOf(t, step[0])))
		expect(step[1])
	}
	check(t, n.Release(idOf(t, inner)))
	equal(t, "backend", lands(t, tcp, vip), vip)
}

// From Steer to Commit, a successor's programs on a parent run after its predecessor's on the child.
func TestTCPIsSteeredOnceWhileLinksOverlap(t *testing.T) {
	n := prepare(t, loader.Options{})
	outer := n.cgroup
	n.cgroup = child(t, outer, "inner")
	n.activate()
	enter(t, n.cgroup)
	serveEndpoints(t, 1)
	p, next := n.startProxy(t), n.successor()
	for _, daemon := range []*node{n, next} {
		daemon.apply(serviceAt(vip, to(endpoint(0))), serviceAt(second, proxied))
	}
	check(t, next.Steer(idOf(t, outer), outer.Path))
	equal(t, "programs", attached(t, outer)+attached(t, n.cgroup), 2*hooks)

	s := open(t, ipv4, tcp)
	equal(t, "backend", s.lands(t, vip), endpoint(0))
	equal(t, "getpeername", s.peer(t), vip)
	check(t, open(t, ipv4, tcp).dial(second))
	equal(t, "dialled", n.redirected(t, p, ipv4).Dialled, second)
	check(t, next.Commit())
	equal(t, "programs on the child", attached(t, n.cgroup), 0)
}

func TestLinkThatWasDetachedIsMadeAgain(t *testing.T) {
	n := start(t, loader.Options{})
	serveEndpoints(t, 1)
	pinned, err := link.LoadPinnedLink(filepath.Join(n.opts.Pins, "links", fmt.Sprint(idOf(t, n.cgroup)), "connect4"), nil)
	check(t, err)
	check(t, errors.Join(pinned.Detach(), pinned.Close()))
	next := n.successor()
	next.apply(serviceAt(vip, to(endpoint(0))))
	next.activate()
	equal(t, "backend", lands(t, tcp, vip), endpoint(0))
}

func TestCgroupThatWasMadeAgain(t *testing.T) {
	n := prepare(t, loader.Options{})
	parent := n.cgroup
	n.cgroup = child(t, parent, "pod")
	n.activate()
	check(t, n.cgroup.Close())
	n.cgroup = child(t, parent, "pod")
	next := n.successor()
	next.apply(serviceAt(vip, to(serveEndpoints(t, 1)...)))
	next.activate()
	enter(t, n.cgroup)
	equal(t, "backend", lands(t, tcp, vip), endpoint(0))
	links, err := os.ReadDir(filepath.Join(n.opts.Pins, "links"))
	check(t, err)
	equal(t, "cgroups with links", len(links), 1)
}

// attachRewriter stands for another load balancer. It sends IPv4 connects for port 8080 to port 9090.
func attachRewriter(t *testing.T, c *sandbox.Cgroup, flags uint32) {
	t.Helper()
	const userPort = 24 // In struct bpf_sock_addr.
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "other_balancer", Type: ebpf.CGroupSockAddr, AttachType: ebpf.AttachCGroupInet4Connect, License: "Apache-2.0",
		Instructions: asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, userPort, asm.Word),
			asm.HostTo(asm.BE, asm.R2, asm.Half),
			asm.JNE.Imm(asm.R2, 8080, "allow"),
			asm.Mov.Imm(asm.R2, 9090),
			asm.HostTo(asm.BE, asm.R2, asm.Half),
			asm.StoreMem(asm.R1, userPort, asm.R2, asm.Word),
			asm.Mov.Imm(asm.R0, 1).WithSymbol("allow"),
			asm.Return(),
		},
	})
	check(t, err)
	defer program.Close()
	// It goes when the cgroup does.
	check(t, link.RawAttachProgram(link.RawAttachProgramOptions{
		Target: openCgroup(t, c), Program: program, Attach: ebpf.AttachCGroupInet4Connect, Flags: flags,
	}))
}

func TestForeignProgramOnAParentRunsAfterwards(t *testing.T) {
	for _, foreignFirst := range []bool{true, false} {
		t.Run(fmt.Sprint("foreignFirst=", foreignFirst), func(t *testing.T) {
			n := prepare(t, loader.Options{})
			parent := n.cgroup
			n.cgroup = child(t, parent, "pods")
			if foreignFirst {
				attachRewriter(t, parent, unix.BPF_F_ALLOW_MULTI)
			}
			n.activate()
			if !foreignFirst {
				attachRewriter(t, parent, unix.BPF_F_ALLOW_MULTI)
			}
			enter(t, n.cgroup)
			steered, passed := at("10.96.0.1:8080"), at("10.96.0.2:8080")
			serve(t, at("10.1.0.1:7070"), at("10.96.0.2:9090"))
			n.apply(serviceAt(steered, to(at("10.1.0.1:7070"))), serviceAt(passed, decides("pass", plan.Passthrough)))
			equal(t, "steered", lands(t, tcp, steered), at("10.1.0.1:7070"))
			equal(t, "passed on", lands(t, tcp, passed), at("10.96.0.2:9090"))

			names, err := loader.Foreign(n.cgroup.Path)
			check(t, err)
			if len(names) != 1 || !strings.HasPrefix(names[0], "other_balancer") {
				t.Errorf("the foreign programs are %q", names)
			}
		})
	}
}

func TestExclusiveProgramOnAParentIsReported(t *testing.T) {
	n := prepare(t, loader.Options{})
	attachRewriter(t, n.cgroup, 0)
	pods := child(t, n.cgroup, "pods")
	if err := n.Steer(idOf(t, pods), pods.Path); err == nil || !strings.Contains(err.Error(), "connect4 hook, or above it, without the multi flag") {
		t.Errorf("got %v", err)
	}
	equal(t, "the foreign program is left", attached(t, n.cgroup), 1)
	equal(t, "programs that were attached before the failure", attached(t, pods), 0)
	equal(t, "links are pinned", loader.InUse(n.opts.Pins), false)
}
