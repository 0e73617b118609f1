package plan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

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

// Planner is a built Plan, with what it takes to follow changes of endpoints.
// It is not safe for concurrent use.
type Planner struct {
	opts  Options
	cfg   *model.Config
	plan  *Plan
	diags model.Diagnostics
	said  map[model.Diagnostic]bool

	services  registry
	sets      routeSets
	policies  policies
	secrets   map[string]*model.Secret
	instances map[instanceGroup]*instanceIndex

	nodeName   string
	nodeLabels model.Labels
	// nodeKeys are those of nodeLabels that a policy reads.
	nodeKeys []string
	// ranges are the ports, with no prefix, at which a range of addresses is captured.
	ranges map[FrontendKey]bool
	// spared holds the changes since the plan was built, and unreported those since TakeSpared.
	spared, unreported Spared
	// contested are the keys at which several services are spared.
	contested map[FrontendKey]bool
	// renamed holds the names whose meanings have changed since the plan was built.
	renamed       map[string][]Name
	portsByNumber map[uint16][]*servicePort
	// ruleHosts holds, by port, the hosts that have HTTP rules and are no service.
	ruleHosts map[uint16][]string
	// portServers holds the table that all services on an HTTP port number share.
	portServers map[uint16]*HTTPServer
	// outsideHosts are those of ruleHosts for which the port is captured at every address.
	outsideHosts map[uint16][]string
	sharings     map[FrontendKey]*sharing
	// mesh is nil while identity is off.
	mesh *mesh
	// outgrown says that endpoints have changed so that the plan no longer serves every caller.
	outgrown bool
}

// Build resolves a model. Its diagnostics are all warnings: what a rule names may arrive later.
func Build(cfg *model.Config, opts Options) (*Planner, model.Diagnostics) {
	opts.ClusterDomain = cmp.Or(opts.ClusterDomain, "cluster.local")
	opts.RootNamespace = cmp.Or(opts.RootNamespace, "istio-system")
	opts.Locality = cmp.Or(opts.Locality, cfg.NodeLocality)
	opts.PlaintextMeshIdentity = opts.PlaintextMeshIdentity && !opts.Identity
	p := &Planner{
		opts: opts,
		cfg:  cfg,
		plan: &Plan{
			Clusters:     map[ClusterID]*Cluster{},
			Workloads:    cfg.Workloads,
			Runtime:      cfg.Runtime,
			RuntimeTrees: cfg.RuntimeTrees,
			RateLimits:   cfg.RateLimits,
		},
		said:        map[model.Diagnostic]bool{},
		secrets:     map[string]*model.Secret{},
		instances:   map[instanceGroup]*instanceIndex{},
		ranges:      map[FrontendKey]bool{},
		spared:      Spared{},
		unreported:  Spared{},
		contested:   map[FrontendKey]bool{},
		renamed:     map[string][]Name{},
		nodeName:    cfg.NodeName,
		nodeLabels:  cfg.NodeLabels,
		portServers: map[uint16]*HTTPServer{},
		sharings:    map[FrontendKey]*sharing{},
		services:    newRegistry(cfg.Services, opts.ClusterDomain),
		sets:        newRouteSets(cfg.RouteSets),
		policies:    newPolicies(cfg.Policies),
	}
	for _, name := range cfg.Sought {
		p.services.asked[name] = true
	}
	for _, secret := range cfg.Secrets {
		p.secrets[secret.Namespace+"/"+secret.Name] = secret
	}
	for _, instance := range cfg.Instances {
		p.addInstance(instance)
	}
	p.filePortRoutes()
	p.buildSecurity()
	p.builtin(OriginalDestination) // The proxy relays to it where a rule says Passthrough.
	p.assignAddresses()
	p.buildNames()
	p.buildFrontends()
	p.buildListeners()
	p.buildUDPListeners()
	p.lint()
	p.lintPortRoutes()
	p.lintAliases()
	p.lintLeftAlone()
	p.lintSecurity()

	diags := p.diags
	slices.SortStableFunc(diags, func(a, b model.Diagnostic) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Message, b.Message))
	})
	p.cfg, p.diags, p.said, p.sharings = nil, nil, nil, nil
	return p, diags
}

// Plan returns the plan as it was built. Later changes of endpoints do not alter it.
func (p *Planner) Plan() *Plan { return p.plan }

// warnf reports a problem once, however many ports and callers meet it.
func (p *Planner) warnf(at model.Origin, format string, args ...any) {
	d := model.Diagnostic{Severity: model.Warning, Origin: at, Message: fmt.Sprintf(format, args...)}
	if !p.said[d] {
		p.said[d] = true
		p.diags = append(p.diags, d)
	}
}
