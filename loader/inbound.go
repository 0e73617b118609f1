package loader

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"

	"github.com/cilium/ebpf"

	"shunt/bpf"
)

// The folders of the inbound programs' pins.
//
//	PINS/inbound/MAP                  the state that one daemon leaves to the next
//	PINS/inbound/sentries/NETNS/HOOK     by the cookie of a network namespace
//	PINS/inbound/callers/CGROUP/HOOK  by cgroup id
//	PINS/inbound/kubelet/CGROUP/HOOK
//	PINS/inbound/reserved/HASH/       an empty folder for each name that was given to Reserve
const (
	inboundDir  = "inbound"
	sentriesDir = "sentries"
	callersDir  = "callers"
	kubeletDir  = "kubelet"
	reservedDir = "reserved"
)

// Inbound is the programs that guard what workloads accept. Once attached they stay, and so go on refusing,
// with no daemon. Each method that attaches replaces what any daemon has put there, with no gap.
// It is safe for concurrent use.
type Inbound struct {
	// Maps has those that all sentries share.
	Maps  bpf.InboundMaps
	hooks bpf.InboundPrograms
	spec  *ebpf.CollectionSpec
	pins  string

	mu sync.Mutex
	// attached holds the folders of the links that Commit keeps.
	attached map[string]bool
}

// LoadInbound loads the programs, and attaches none. Load must have prepared the folder.
func LoadInbound(pins string) (*Inbound, error) {
	spec, err := bpf.LoadInbound()
	if err != nil {
		return nil, err
	}
	in := &Inbound{spec: spec, pins: filepath.Join(pins, inboundDir), attached: map[string]bool{}}
	if err := os.MkdirAll(in.pins, 0o700); err != nil {
		return nil, err
	}
	pinned := spec.Copy()
	for _, name := range []string{"probes", "stand_ins", "shown_callers"} {
		pinned.Maps[name].Pinning = ebpf.PinByName
	}
	// The sentry among them guards nothing. It shows at the start whether the kernel takes one.
	all := struct {
		*bpf.InboundMaps
		*bpf.InboundPrograms
	}{&in.Maps, &in.hooks}
	if err := pinned.LoadAndAssign(&all, &ebpf.CollectionOptions{Maps: ebpf.MapOptions{PinPath: in.pins}}); err != nil {
		return nil, explain("load the inbound programs", err)
	}
	return in, nil
}

// Sentry is what decides about the new TCP connections into one network namespace.
type Sentry struct {
	Netns  *os.File
	Cookie uint64
	// Shared says that the namespace is a host's, where a connection from within may be another workload's.
	Shared bool
	// Tables are the contents of the sentry's maps, by name.
	Tables map[string][]ebpf.MapKV
	// Listeners are the daemon's in the namespace, on any address and port. What is for one that is nil or closed is refused.
	Listeners [bpf.InboundSlotSLOT_COUNT]syscall.Conn
}

// Guard puts a sentry in force, all at once. After an error, the last one still is.
// The program cannot tell namespaces apart, so each has a copy of its own.
func (in *Inbound) Guard(sentry Sentry) error {
	spec := in.spec.Copy()
	for name, contents := range sentry.Tables {
		spec.Maps[name].Contents, spec.Maps[name].MaxEntries = contents, uint32(max(1, len(contents)))
	}
	shared := map[bool]uint32{true: 1}[sentry.Shared]
	if err := errors.Join(spec.Variables["sentry_netns"].Set(sentry.Cookie), spec.Variables["sentry_shared"].Set(shared)); err != nil {
		return err
	}
	var own struct {
		Program   *ebpf.Program `ebpf:"shunt_sentry"`
		Listeners *ebpf.Map     `ebpf:"sentry_listeners"`
	}
	if err := spec.LoadAndAssign(&own, &ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{
		"probes": in.Maps.Probes, "stand_ins": in.Maps.StandIns, "denial_counts": in.Maps.DenialCounts, "denials": in.Maps.Denials,
	}}); err != nil {
		return explain("load a sentry", err)
	}
	defer own.Program.Close()
	defer own.Listeners.Close()
	for slot, listener := range sentry.Listeners {
		if err := putListener(own.Listeners, uint32(slot), listener); err != nil {
			return fmt.Errorf("give a listener to a sentry: %w", err)
		}
	}
	return in.attach(sentriesDir, sentry.Cookie, sentry.Netns, hook{"lookup", ebpf.AttachSkLookup, own.Program})
}

func putListener(listeners *ebpf.Map, slot uint32, listener syscall.Conn) error {
	if listener == nil {
		return nil
	}
	raw, err := listener.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = listeners.Put(slot, uint64(fd)) })
	return errors.Join(closed, err)
}

// Unguard undoes Guard.
func (in *Inbound) Unguard(cookie uint64) error { return in.detach(sentriesDir, cookie) }

// A bpffs takes no dot in a name.
func (in *Inbound) reservation(name string) string {
	return filepath.Join(in.pins, reservedDir, fmt.Sprintf("%x", sha256.Sum256([]byte(name))))
}

// Reserve replaces some names that are remembered for as long as the sentries last.
func (in *Inbound) Reserve(names []string) error {
	stale, err := filepath.Glob(filepath.Join(in.pins, reservedDir, "*"))
	for _, name := range names {
		err = errors.Join(err, os.MkdirAll(in.reservation(name), 0o700))
		stale = slices.DeleteFunc(stale, func(dir string) bool { return dir == in.reservation(name) })
	}
	for _, dir := range stale {
		err = errors.Join(err, os.Remove(dir))
	}
	return err
}

// IsReserved reports whether the last Reserve, of any daemon, had a name.
func (in *Inbound) IsReserved(name string) bool {
	_, err := os.Stat(in.reservation(name))
	return err == nil
}

// ShowCallers lets the servers in a cgroup, and below it, see whom the daemon's connections stand for.
func (in *Inbound) ShowCallers(id uint64, path string) error {
	return in.attachToCgroup(callersDir, id, path,
		hook{"getpeername4", ebpf.AttachCgroupInet4GetPeername, in.hooks.ShuntCaller4},
		hook{"getpeername6", ebpf.AttachCgroupInet6GetPeername, in.hooks.ShuntCaller6},
		hook{"sockops", ebpf.AttachCGroupSockOps, in.hooks.ShuntAccepted})
}

// HideCallers undoes ShowCallers.
func (in *Inbound) HideCallers(id uint64) error { return in.detach(callersDir, id) }

// TrustProbes lets the connections of a cgroup, and of all below it, pass every sentry. No workload may be among them.
func (in *Inbound) TrustProbes(id uint64, path string) error {
	return in.attachToCgroup(kubeletDir, id, path, hook{"sockops", ebpf.AttachCGroupSockOps, in.hooks.ShuntProbes})
}

// DistrustProbes undoes TrustProbes. It is for a cgroup that has gone: the records of connections that are still open would stay.
func (in *Inbound) DistrustProbes(id uint64) error { return in.detach(kubeletDir, id) }

func (in *Inbound) attachToCgroup(kind string, id uint64, path string, hooks ...hook) error {
	cgroup, err := os.Open(path)
	if err != nil {
		return err
	}
	defer cgroup.Close()
	return in.attach(kind, id, cgroup, hooks...)
}

func (in *Inbound) attach(kind string, id uint64, target *os.File, hooks ...hook) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	dir := filepath.Join(in.pins, kind, strconv.FormatUint(id, 10))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, h := range hooks {
		if err := attachHook(target, h, filepath.Join(dir, h.name)); err != nil {
			return fmt.Errorf("attach %s to %s: %w", h.name, target.Name(), err)
		}
	}
	in.attached[dir] = true
	return nil
}

func (in *Inbound) detach(kind string, id uint64) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	dir := filepath.Join(in.pins, kind, strconv.FormatUint(id, 10))
	delete(in.attached, dir)
	return removeLinks(dir)
}

// Commit removes the links that earlier daemons left and this one has not replaced. That opens their
// namespaces, so it must wait until every workload is known, and every one that a policy covers is guarded.
func (in *Inbound) Commit() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return pruneInbound(in.pins, in.attached)
}

func pruneInbound(pins string, keep map[string]bool) error {
	var errs []error
	for _, kind := range []string{sentriesDir, callersDir, kubeletDir} {
		entries, err := os.ReadDir(filepath.Join(pins, kind))
		if !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
		for _, entry := range entries {
			if dir := filepath.Join(pins, kind, entry.Name()); !keep[dir] {
				errs = append(errs, removeLinks(dir))
			}
		}
	}
	return errors.Join(errs...)
}

// Close lets go of the programs. Those that are attached carry on.
func (in *Inbound) Close() error { return errors.Join(in.hooks.Close(), in.Maps.Close()) }

// RemoveInbound detaches all of them, and removes their pins.
func RemoveInbound(pins string) error {
	dir := filepath.Join(pins, inboundDir)
	return errors.Join(pruneInbound(dir, nil), os.RemoveAll(dir))
}

// ReduceInbound removes all but the sentries of some network namespaces, and what lets probes past them.
func ReduceInbound(pins string, cookies []uint64) error {
	if len(cookies) == 0 {
		return RemoveInbound(pins)
	}
	dir, keep := filepath.Join(pins, inboundDir), map[string]bool{}
	for _, cookie := range cookies {
		keep[filepath.Join(dir, sentriesDir, strconv.FormatUint(cookie, 10))] = true
	}
	kubelets, _ := os.ReadDir(filepath.Join(dir, kubeletDir))
	for _, entry := range kubelets {
		keep[filepath.Join(dir, kubeletDir, entry.Name())] = true
	}
	return pruneInbound(dir, keep)
}

// HasInbound reports whether the last daemon with these pins had identity on.
func HasInbound(pins string) bool {
	_, err := os.Stat(filepath.Join(pins, inboundDir))
	return err == nil
}

// VerifyInbound is Verify for these programs.
func VerifyInbound() error {
	spec, err := bpf.LoadInbound()
	if err != nil {
		return err
	}
	loaded, err := ebpf.NewCollection(spec)
	if err != nil {
		return explain("load the inbound programs", err)
	}
	loaded.Close()
	return nil
}
