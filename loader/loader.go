// Package loader loads the kernel programs, attaches them to cgroups, and pins them so that they outlive the daemon.
//
//	PINS/v1/MAP             the state that one daemon leaves to the next
//	PINS/links/CGROUP/HOOK  the links, by cgroup id
//
// The rule tables are not pinned: the programs keep them alive. A new daemon
// fills its own, and then swaps its programs into the links.
package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"shunt/bpf"
)

// layout names the folder of the state maps.
const layout = "v1"

// The maps of bpf/c/state.h. dnsMaps are state only with Options.CaptureDNS. Without it any that are pinned stay, for a daemon that takes over again.
var (
	stateMaps = []string{"workloads", "traits", "networks", "redirects", "loads", "datagram_peers", "redirect_bindings", "options", "peers", "recents", "holds"}
	dnsMaps   = []string{"tickets", "askers"}
)

// maxLimit is as many entries as the programs' binary search can tell apart.
const maxLimit = 1 << 24

// Limits bound the rule tables. While a service changes, its old and new entries both count.
type Limits struct {
	// Ports bounds the steered addresses and ports, and the destinations that their rules name.
	Ports int
	// Rules bounds the rules, and also their conditions and their weighted destinations.
	Rules     int
	Endpoints int
}

// within cuts l down to some ceilings, which also stand in for what is not set.
func (l Limits) within(ceilings Limits) Limits {
	cut := func(size, ceiling int) int {
		if size < 1 {
			return ceiling
		}
		return min(size, ceiling)
	}
	return Limits{cut(l.Ports, ceilings.Ports), cut(l.Rules, ceilings.Rules), cut(l.Endpoints, ceilings.Endpoints)}
}

func (l Limits) sizes(identity bool) bpf.Sizes {
	sizes := bpf.Sizes{
		bpf.Heads: l.Ports, bpf.Clusters: l.Ports, bpf.Pools: l.Ports,
		bpf.Counters: l.Rules, bpf.Tests: l.Rules, bpf.Actions: l.Rules, bpf.Targets: l.Rules,
		bpf.Endpoints: l.Endpoints, bpf.CoveredPorts: 1,
	}
	if identity {
		sizes[bpf.CoveredPorts] = l.Endpoints
	}
	return sizes
}

// Options configure the programs.
type Options struct {
	// Pins is a folder of a bpffs. One is mounted there if need be.
	Pins   string
	Limits Limits
	// Start, if it is set, sizes the rule tables until Enlarge. Otherwise Limits does.
	Start Limits
	// BypassProxy balances connections in the kernel while the proxy is down.
	BypassProxy bool
	// CaptureDNS hands workloads' DNS queries to the daemon.
	CaptureDNS bool
	// Lease makes the programs heed their lease, which has run out until maps.Tables grants it.
	Lease bool
	// Identity hands connections to the pods that take mutual TLS to the daemon. Limits.Endpoints bounds those too.
	Identity bool
	// Meter counts the connections that are steered in the kernel, for maps.Tables.Harvest.
	Meter bool
	// Oldest uses only what the oldest supported kernel has.
	Oldest bool
}

// Programs are loaded, and do nothing until Steer. They are safe for concurrent use.
type Programs struct {
	bpf.ShuntObjects
	pins  string
	dns   bool
	meter bool
	// maps has every one by name, with those that hold the variables.
	maps     map[string]*ebpf.Map
	ceilings bpf.Sizes
	// unpinned are the state maps that the current layout's folder does not hold yet.
	unpinned map[string]*ebpf.Map

	mu      sync.Mutex
	cgroups map[uint64]*steered
}

// Load checks the host, and loads the programs with empty rule tables and the pinned state.
func Load(opts Options) (_ *Programs, err error) {
	if err := Check(); err != nil {
		return nil, err
	}
	if err := mountPins(opts.Pins); err != nil {
		return nil, err
	}
	spec, err := configure(opts)
	if err != nil {
		return nil, err
	}
	p := &Programs{pins: opts.Pins, dns: opts.CaptureDNS, meter: opts.Meter, unpinned: map[string]*ebpf.Map{}, cgroups: map[uint64]*steered{}}
	p.ceilings = opts.Limits.sizes(opts.Identity)
	state := map[string]*ebpf.Map{}
	defer func() {
		for name, m := range state {
			if err != nil || p.unpinned[name] == nil {
				_ = m.Close()
			}
		}
	}()
	names := stateMaps
	if opts.CaptureDNS {
		names = slices.Concat(names, dnsMaps)
	}
	if opts.Meter {
		names = slices.Concat(names, meterMaps)
	}
	for _, name := range names {
		m, pinned, err := p.adopt(name, spec.Maps[name])
		if err != nil {
			return nil, explain("create the map "+name, err)
		}
		if state[name] = m; !pinned {
			p.unpinned[name] = m
		}
	}
	if err := p.load(spec, state); err != nil {
		return nil, explain("load the programs", err)
	}
	return p, nil
}

// Verify has the kernel check every program, and keeps nothing. The verifier skips the code of a
// setting that is off, so this takes the settings that leave the most for it to see.
func Verify() error {
	spec, err := configure(Options{Limits: Limits{1, 1, 1}, BypassProxy: true, CaptureDNS: true, Lease: true, Meter: true, Identity: true})
	if err != nil {
		return err
	}
	loaded, err := ebpf.NewCollection(spec)
	if err != nil {
		return explain("load the programs", err)
	}
	loaded.Close()
	return nil
}

func configure(opts Options) (*ebpf.CollectionSpec, error) {
	spec, err := bpf.LoadShunt()
	if err != nil {
		return nil, err
	}
	for _, limit := range []int{opts.Limits.Ports, opts.Limits.Rules, opts.Limits.Endpoints} {
		if limit < 1 || limit > maxLimit {
			return nil, fmt.Errorf("--max-ports, --max-rules and --max-endpoints must be from 1 to %d, and one is %d", maxLimit, limit)
		}
	}
	opts.Start.within(opts.Limits).sizes(opts.Identity).Apply(spec)
	spec.Maps["ranges"].MaxEntries = uint32(opts.Limits.Ports) // A trie takes memory only for what it holds.
	if !opts.CaptureDNS {
		shrink(spec, dnsMaps)
	}
	if !opts.Meter {
		shrink(spec, meterMaps)
	}
	var tick unix.Timespec
	if err := unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &tick); err != nil {
		return nil, fmt.Errorf("read the kernel's tick: %w", err)
	}
	flag := map[bool]uint32{true: 1}
	return spec, errors.Join(
		spec.Variables["can_set_retval"].Set(flag[!opts.Oldest && CanSetErrno()]),
		spec.Variables["bypass_proxy"].Set(flag[opts.BypassProxy]),
		spec.Variables["capture_dns"].Set(flag[opts.CaptureDNS]),
		spec.Variables["has_identity"].Set(flag[opts.Identity]),
		spec.Variables["has_meter"].Set(flag[opts.Meter]),
		spec.Variables["has_lease"].Set(flag[opts.Lease]),
		spec.Variables["ticks_per_second"].Set(uint32((1e9+tick.Nano()/2)/tick.Nano())),
	)
}

// shrink leaves the maps of a feature that is off, which the programs name even so, no room to speak of.
func shrink(spec *ebpf.CollectionSpec, names []string) {
	for _, name := range names {
		spec.Maps[name].MaxEntries = min(spec.Maps[name].MaxEntries, 1)
	}
}

// adopt opens a state map that any layout has pinned in the same shape, or else makes it.
func (p *Programs) adopt(name string, spec *ebpf.MapSpec) (_ *ebpf.Map, pinned bool, err error) {
	own := filepath.Join(p.pins, layout, name)
	for _, dir := range append([]string{layout}, p.otherLayouts()...) {
		path := filepath.Join(p.pins, dir, name)
		m, err := ebpf.LoadPinnedMap(path, nil)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, false, err
		}
		if spec.Compatible(m) == nil {
			return m, path == own, nil
		}
		_ = m.Close()
	}
	m, err := ebpf.NewMap(spec)
	return m, false, err
}

func (p *Programs) otherLayouts() (names []string) {
	entries, _ := os.ReadDir(p.pins)
	for _, entry := range entries {
		if name := entry.Name(); name != layout && isLayout(name) {
			names = append(names, name)
		}
	}
	return names
}

// Adopted reports whether an earlier daemon's links are pinned where these will be.
func (p *Programs) Adopted() bool { return InUse(p.pins) }

// InUse reports whether any link is pinned in a folder.
func InUse(pins string) bool {
	entries, _ := os.ReadDir(filepath.Join(pins, linksDir))
	return len(entries) > 0
}

// Commit pins the state, and removes the pins that these programs do not use:
// other layouts, and the links of cgroups that Steer has not been told of.
func (p *Programs) Commit() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := os.MkdirAll(filepath.Join(p.pins, layout), 0o700); err != nil {
		return err
	}
	for name, m := range p.unpinned {
		path := filepath.Join(p.pins, layout, name)
		_ = os.Remove(path)
		if err := m.Pin(path); err != nil {
			return explain("pin the map "+name, err)
		}
		_ = m.Close()
		delete(p.unpinned, name)
	}
	if !p.meter {
		p.unpinMeter()
	}
	var errs []error
	for _, name := range p.otherLayouts() {
		errs = append(errs, os.RemoveAll(filepath.Join(p.pins, name)))
	}
	return errors.Join(append(errs, p.pruneLinks())...)
}

// Close lets go of the programs. Those that are attached carry on.
func (p *Programs) Close() error {
	for _, m := range p.unpinned {
		_ = m.Close()
	}
	err := p.ShuntObjects.Close()
	for _, m := range p.maps {
		_ = m.Close() // Those of the variables are left.
	}
	return err
}

// OpenState opens the pinned maps that say who is steered, for use while no daemon runs.
func OpenState(pins string) (maps *bpf.ShuntMaps, closeAll func(), err error) {
	maps = new(bpf.ShuntMaps)
	closeAll = func() {
		_, _, _, _ = maps.Workloads.Close(), maps.Traits.Close(), maps.Networks.Close(), maps.Peers.Close()
	}
	for name, m := range map[string]**ebpf.Map{"workloads": &maps.Workloads, "traits": &maps.Traits, "networks": &maps.Networks, "peers": &maps.Peers} {
		if *m, err = ebpf.LoadPinnedMap(filepath.Join(pins, layout, name), nil); err != nil {
			closeAll()
			return nil, nil, fmt.Errorf(`no state of this version is pinned in %s, so start "shunt run" first: %w`, pins, err)
		}
	}
	return maps, closeAll, nil
}
