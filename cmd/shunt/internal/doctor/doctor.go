// Package doctor checks that a host can steer traffic. It changes nothing that outlasts it.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"shunt/cmd/shunt/internal/demo"
	"shunt/config/model"
	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/internal/bpffs"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/loader"
)

// Result is how a check came out.
type Result string

// The results. A check is Skipped if one that it builds on has Failed.
const (
	OK      Result = "ok"
	Warning Result = "warning"
	Failed  Result = "failed"
	Skipped Result = "skipped"
)

// Check is one finding.
type Check struct {
	Name   string `json:"name"`
	Result Result `json:"result"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

// patience bounds the wait for the daemon, and for systemd.
const patience = 10 * time.Second

// Subject is the installation to examine.
type Subject struct {
	// Settings say where things are, and have the command's flags.
	*settings.Settings
	// Daemon is all that a daemon with no flags would start with, and Unsettled what is wrong with that.
	Daemon    *settings.Settings
	Unsettled error
	// OtherRunDir says that the run folder is not that of the systemd service.
	OtherRunDir bool
}

type examination struct {
	Subject
	ctx context.Context
	// cgroups is where the cgroup2 tree is mounted.
	cgroups string
	// status is the running daemon's, if it has answered.
	status admin.Status
	// ask fills in the status, the first time.
	ask func() error
	// explained says that the check of the service has told why no daemon runs.
	explained bool
}

type step struct {
	name, needs string
	run         func() Check
}

func (e *examination) steps() []step {
	return []step{
		{"kernel", "", kernel},
		{"privileges", "", privileges},
		{"ebpf", "privileges", bpfFeatures},
		{"settings", "", e.settings},
		{"service", "privileges", e.service},
		{"cgroup2", "", e.cgroup2},
		{"bpffs", "", e.bpffs},
		{"neighbours", "privileges ebpf cgroup2", e.neighbours},
		{"steering", "kernel privileges ebpf cgroup2 bpffs", e.steering},
		{"daemon", "privileges", e.daemon},
		{"lease", "privileges", e.lease},
		{"sources", "privileges", e.sources},
		{"workloads", "privileges", e.workloads},
		{"identity", "privileges ebpf", e.identity},
		{"resolvers", "", func() Check { return resolvers(e.capturesDNS(), "/etc/resolv.conf") }},
	}
}

// isCalledForBy returns a test for a named step that is this one, or needs it.
func (s step) isCalledForBy(names []string) func(step) bool {
	return func(other step) bool {
		return slices.Contains(names, other.name) && (other.name == s.name || slices.Contains(strings.Fields(other.needs), s.name))
	}
}

// Names returns those of the checks.
func Names() (names []string) {
	for _, step := range new(examination).steps() {
		names = append(names, step.name)
	}
	return names
}

// Examine yields each check as it ends. With some names, it makes only those checks and the ones that they need.
func Examine(ctx context.Context, s Subject, only ...string) iter.Seq[Check] {
	e := &examination{Subject: s, ctx: ctx}
	e.ask = sync.OnceValue(func() (err error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		e.status, err = admin.Call[admin.Status](ctx, e.RunDir, http.MethodGet, admin.StatusPath)
		return err
	})
	return func(yield func(Check) bool) {
		results := map[string]Result{}
		for _, step := range e.steps() {
			if len(only) > 0 && !slices.ContainsFunc(e.steps(), step.isCalledForBy(only)) {
				continue
			}
			var check Check
			for need := range strings.FieldsSeq(step.needs) {
				if results[need] == Failed {
					check = Check{Result: Skipped, Detail: "it needs " + need}
				}
			}
			if check.Result == "" {
				check = step.run()
			}
			if check.Name, results[step.name] = step.name, check.Result; !yield(check) {
				return
			}
		}
	}
}

func passed(detail string) Check { return Check{Result: OK, Detail: detail} }

func warning(detail, remedy string) Check {
	return Check{Result: Warning, Detail: detail, Remedy: remedy}
}

func failure(err error, remedy string) Check {
	return Check{Result: Failed, Detail: strings.ReplaceAll(err.Error(), "\n", "; "), Remedy: remedy}
}

func kernel() Check {
	var name unix.Utsname
	if err := errors.Join(unix.Uname(&name), loader.CheckKernel()); err != nil {
		return failure(err, "boot a newer kernel")
	}
	return passed("Linux " + unix.ByteSliceToString(name.Release[:]) + " on " + unix.ByteSliceToString(name.Machine[:]))
}

func privileges() Check {
	if err := loader.CheckCapabilities(); err != nil {
		return failure(err, `run "sudo shunt doctor"; in a container, add those capabilities`)
	}
	return passed("CAP_SYS_ADMIN and CAP_NET_ADMIN")
}

func bpfFeatures() Check {
	for _, feature := range []struct {
		name string
		err  error
	}{
		{"cgroup socket address programs", features.HaveProgramType(ebpf.CGroupSockAddr)},
		{"sockops programs", features.HaveProgramType(ebpf.SockOps)},
		{"socket storage", features.HaveMapType(ebpf.SkStorage)},
		{"ring buffers", features.HaveMapType(ebpf.RingBuf)},
		{"prefix tries", features.HaveMapType(ebpf.LPMTrie)},
	} {
		if errors.Is(feature.err, ebpf.ErrNotSupported) {
			return failure(errors.New("the kernel lacks "+feature.name), "boot a kernel built with CONFIG_BPF_SYSCALL and CONFIG_CGROUP_BPF")
		} else if feature.err != nil {
			return failure(feature.err, "allow bpf(2): a user namespace, a seccomp profile or kernel lockdown denies it")
		}
	}
	if err := loader.Verify(); err != nil {
		return failure(err, "boot another kernel, and report this one with the verifier's log")
	}
	if !loader.CanSetErrno() {
		return warning("UDP that a rule refuses fails with EPERM, not ECONNREFUSED", "if clients mind that, boot a kernel that has bpf_set_retval for connect programs")
	}
	return passed("the kernel accepts every program, with every feature on")
}

func (e *examination) cgroup2() Check {
	if e.cgroups = cgroup.Unified(e.CgroupRoot); e.cgroups == "" {
		var err error
		if e.cgroups, err = cgroup.Mount(); err != nil {
			return failure(err, `boot with systemd.unified_cgroup_hierarchy=1, or run "mount -t cgroup2 none FOLDER"`)
		}
	}
	switch {
	case !cgroup.Is(e.cgroups):
		return failure(errors.New(e.cgroups+" is not a cgroup2 file system"), "correct --cgroup-root, or leave it out")
	case errors.Is(unix.Access(e.cgroups, unix.W_OK), unix.EROFS):
		return failure(errors.New(e.cgroups+" is read-only"), "mount it read-write; in a container, mount the host's")
	}
	return passed("mounted at " + e.cgroups)
}

func (e *examination) bpffs() Check {
	if known, err := os.ReadFile("/proc/filesystems"); err == nil && !strings.Contains(string(known), "\tbpf\n") {
		return failure(errors.New("the kernel has no bpf file system"), "boot a kernel built with CONFIG_BPF_SYSCALL")
	}
	if e.Pins == "" {
		return passed("shunt mounts its own, in " + e.RunDir)
	}
	if bpffs.Temporary(e.Pins) {
		return warning(bpffs.Consequence, bpffs.Remedy)
	}
	dir := e.Pins
	for unix.Access(dir, unix.F_OK) != nil && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
	}
	if !bpffs.Is(dir) {
		return warning(e.Pins+" is on no bpffs; one that the daemon mounts in a service or a container ends with it, and so does steering",
			`run "mount -t bpf bpf /sys/fs/bpf" on the host, and keep --bpffs below that`)
	}
	return passed(e.Pins + " is on a bpffs")
}

func (e *examination) neighbours() Check {
	last, _ := rundir.Dir(e.RunDir).Cgroup()
	steered := e.cgroups
	if cgroup.Is(last.Path) {
		steered = last.Path
	}
	switch names, err := loader.Foreign(steered); {
	case err != nil:
		return failure(err, "allow bpf(2) and access to the cgroup")
	case len(names) > 0:
		return warning("other programs can rewrite the connections of "+steered+": "+strings.Join(names, ", "),
			"if they steer the same addresses, such as Cilium's socket load balancer does, limit them to the host or turn them off")
	}
	return passed("no other program rewrites the connections of " + steered)
}

func (e *examination) steering() Check {
	if err := demo.Probe(e.ctx, e.cgroups, e.RunDir); err != nil {
		return failure(err, `look for a denial by SELinux or AppArmor in "dmesg", and for the verifier's log in "shunt run --log-level=debug"`)
	}
	return passed("a test connection went through the kernel, and a test request through the proxy")
}

func (e *examination) daemon() Check {
	err := e.ask()
	status, failed := &e.status, rundir.Dir(e.RunDir).Failure()
	const start, look = `start it with "systemctl start shunt" or "shunt run"`, `"shunt status" has the details`
	last, _ := rundir.Dir(e.RunDir).Cgroup()
	switch broken := status.Rules.Count(model.Error); {
	case errors.Is(err, admin.ErrDown) && failed != nil && !e.explained:
		return failure(fmt.Errorf("%w; the last one gave up %v ago: %s", err, time.Since(failed.Time).Round(time.Second), failed.Error),
			e.remedyFor(failed.Error, false)+"; then start it again")
	case errors.Is(err, admin.ErrDown) && last.Pins != "" && loader.InUse(last.Pins):
		return warning(err.Error()+", and the kernel still steers by its last rules", start+`, or stop steering with "shunt cleanup"`)
	case errors.Is(err, admin.ErrDown):
		return Check{Result: Skipped, Detail: err.Error()}
	case err != nil:
		return failure(err, "read the daemon's log, and restart it")
	case !status.Ready || status.Rules.Refused != "":
		return failure(errors.New(cmp.Or(status.Reason, status.Rules.Refused)), look)
	case len(status.Rules.Broken) == 1:
		return warning(status.Rules.Broken[0].String(), "correct it; the daemon notices by itself")
	case broken > 0:
		return warning("the rules have errors, so some files keep their last good version", look)
	}
	for _, l := range status.Listeners {
		if l.Error != "" {
			return warning(l.Address+" is not open: "+l.Error, "free the port; the daemon keeps trying")
		}
	}
	return passed(fmt.Sprintf("pid %d is steering %s", status.PID, status.Cgroup))
}
