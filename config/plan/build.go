package plan

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"shunt/config/internal/multi"
	"shunt/config/model"
)

// Options are the settings that change how a model is resolved.
type Options struct {
	// ClusterDomain gives services in it their short names. Empty means "cluster.local".
	ClusterDomain string
	// RootNamespace holds the policies of last resort. Empty means "istio-system".
	RootNamespace string
	// Locality is this node's. Empty means the model's.
	Locality model.Locality
	// PlaintextMeshIdentity sends traffic that asks for a workload certificate in the clear.
	PlaintextMeshIdentity bool
	// Identity says that workloads have identities, in TrustDomain. Empty means "cluster.local".
	Identity    bool
	TrustDomain string
	// GatewayAccount, as NAMESPACE/NAME, is the service account of every Listener, if it is set.
	GatewayAccount string
	// GatewayLabels are those that policies see at a Gateway, beside its own.
	GatewayLabels model.Labels
	// AssignAddresses gives an address in AssignedRange to services that have none.
	AssignAddresses bool
	// Assigned are the addresses of an earlier plan, which are kept.
	Assigned map[string]netip.Addr
	// CheckEndpoints also warns of subsets with no endpoint, which is not lasting news where endpoints come and go.
	CheckEndpoints bool
}

// Planner keeps a plan up to date with a model. It is not safe for concurrent use.
type Planner struct {
	opts Options
	// built is the plan of Build, and last the latest revision.
	built *Plan
	last  *Revision

	// The entries, indexed.
	hosts        map[string]*host
	aliases      multi.Map[string, *Entry] // By the name of the target.
	rules        map[Item]*rule
	sets         routeSets
	policies     policies
	secrets      map[string]*model.Secret
	instances    map[instanceGroup]*instanceIndex
	gateways     map[string][]*Entry
	udpListeners []*Entry
	extras       []*Entry

	nodeName   string
	nodeLabels model.Labels
	locality   model.Locality
	// nodeKeys are those of nodeLabels that a policy reads.
	nodeKeys []string

	// What is to be done, and who has read what.
	unsettled, reused []*host
	due               [phaseCount][]*unit
	readers           multi.Map[topic, *unit]
	unused            []*clusterRecipe
	// unit is the one that is running, and run its number among the runs.
	unit      *unit
	run, runs uint64
	// These are room to list one cluster's endpoints in.
	scratch []located
	listed  []Endpoint

	// What units have made for each other.
	services registry
	addresses
	sites map[FrontendKey]*site
	// ranges has the keys of the sites at which a range of addresses is captured.
	ranges map[FrontendKey]bool
	// outsideHosts counts, by port, the hosts of rules for which it is captured at every address.
	outsideHosts map[uint16]int
	tables       map[FrontendKey]*hostTable
	tablesOn     multi.Map[uint16, *hostTable]
	lastTable    tableID
	// sharings are those of the site that is running.
	sharings map[FrontendKey]*sharing
	ports    map[netip.AddrPort]*boundPort
	udp      unit
	// loose holds the clusters that no service defines.
	loose map[ClusterID]*clusterRecipe
	// mesh is nil while identity is off.
	mesh *mesh

	// The next revision.
	common    *Common
	frontends Editor[FrontendKey, *Frontend]
	clusters  Editor[ClusterID, *Cluster]
	names     Editor[string, *ranking[Name]]
	peers     Editor[netip.Addr, *Peer]
	// editedTables has false for one that is gone.
	editedTables map[*hostTable]bool
	lengths      []int
	namesGuards  int
	warnings     map[model.Diagnostic]int
	// steers says that it has other rules than the last, reopened that it has other listeners, and newUses that Uses may differ.
	steers, reopened, newUses bool
}

// NewPlanner returns one with an empty model.
func NewPlanner(opts Options) *Planner {
	opts.ClusterDomain = cmp.Or(opts.ClusterDomain, "cluster.local")
	opts.RootNamespace = cmp.Or(opts.RootNamespace, "istio-system")
	opts.PlaintextMeshIdentity = opts.PlaintextMeshIdentity && !opts.Identity
	p := &Planner{
		opts: opts, locality: opts.Locality, last: new(Revision), common: new(Common), steers: true,
		hosts: map[string]*host{}, rules: map[Item]*rule{}, sets: newRouteSets(), policies: policies{hostIndex[*model.Policy]{}},
		secrets: map[string]*model.Secret{}, instances: map[instanceGroup]*instanceIndex{}, gateways: map[string][]*Entry{},
		services:  registry{byName: map[string][]*service{}, aliasOf: map[string]string{}},
		addresses: addresses{taken: map[netip.Addr]string{}, reserved: map[netip.Addr]int{}},
		sites:     map[FrontendKey]*site{}, ranges: map[FrontendKey]bool{}, outsideHosts: map[uint16]int{},
		tables: map[FrontendKey]*hostTable{}, editedTables: map[*hostTable]bool{}, ports: map[netip.AddrPort]*boundPort{},
		loose: map[ClusterID]*clusterRecipe{}, warnings: map[model.Diagnostic]int{},
	}
	p.udp = unit{phase: opening, redo: p.buildUDPListeners}
	p.record(new(unit), func() { p.builtin(OriginalDestination) }) // The proxy relays to it where a rule says Passthrough.
	p.startSecurity()
	return p
}

// Build resolves a model. Its diagnostics are all warnings: what a rule names may arrive later.
func Build(cfg *model.Config, opts Options) (*Planner, model.Diagnostics) {
	p := NewPlanner(opts)
	p.SetNode(cfg.NodeName, cfg.NodeLabels, cfg.NodeLocality)
	var position uint64
	Items(cfg, func(item Item) {
		position++
		p.Replace(nil, &Entry{Order{Major: position}, item})
	})
	p.built = p.Revise().Plan()
	return p, p.Diagnostics()
}

// Plan returns the plan that Build made. Later changes do not alter it.
func (p *Planner) Plan() *Plan { return p.built }

// SetNode says where this node is. If that matters to the plan, everything is planned again.
func (p *Planner) SetNode(name string, labels model.Labels, at model.Locality) {
	at = cmp.Or(p.opts.Locality, at)
	if name != p.nodeName || at != p.locality || slices.ContainsFunc(p.nodeKeys, func(key string) bool { return labels[key] != p.nodeLabels[key] }) {
		for name := range p.hosts {
			p.unsettle(name)
		}
	}
	p.nodeName, p.nodeLabels, p.locality = name, labels, at
}

// Revise runs the units that the changes since the last call bear on. It returns the last revision if nothing differs.
func (p *Planner) Revise() *Revision {
	for busy := true; busy; {
		busy = p.settle()
		for of := phase(0); of < phaseCount && !busy; of++ {
			busy = p.runPhase(of)
		}
	}
	p.opts.Assigned = nil
	p.dropUnusedClusters()
	p.compareUses()
	p.finishSecurity()
	if guards := p.namesGuards > 0; guards != p.common.NamesGuard {
		p.editCommon().NamesGuard = guards
	}
	next := *p.last
	p.publishTables(&next)
	p.publishListeners(&next)
	if len(p.editedTables) > 0 {
		p.editedTables = map[*hostTable]bool{}
	}
	next.Common, next.lengths, next.Serial = p.common, p.lengths, next.Serial+uint64(count(p.steers))
	next.Frontends, next.Clusters, next.Names.byHost = p.frontends.Done(), p.clusters.Done(), p.names.Done()
	next.Peers, next.Assigned, p.steers = p.peers.Done(), p.assigned.Done(), false
	if last := p.last; !next.SameRules(last) {
		next.whole = new(sync.Map)
	} else if next.Clusters == last.Clusters && next.Names == last.Names && next.Peers == last.Peers && next.Assigned == last.Assigned {
		return last
	}
	p.last = &next
	return p.last
}

func (p *Planner) publishTables(next *Revision) {
	all := next.hosts.Edit()
	for t, kept := range p.editedTables {
		if p.steers = true; kept {
			all.Set(t.id, t.hosts.Done())
		} else {
			all.Delete(t.id)
		}
	}
	next.hosts = all.Done()
}

// editCommon returns the next revision's own.
func (p *Planner) editCommon() *Common {
	if p.common == p.last.Common {
		p.common = new(*p.common)
	}
	p.steers = true
	return p.common
}

// Diagnostics returns the warnings of the last revision.
func (p *Planner) Diagnostics() model.Diagnostics {
	return slices.SortedFunc(maps.Keys(p.warnings), func(a, b model.Diagnostic) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message), cmp.Compare(a.Column, b.Column))
	})
}

// Work counts the units that have run so far.
func (p *Planner) Work() uint64 { return p.runs }
