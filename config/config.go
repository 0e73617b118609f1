// Package config turns rule files and API objects, in any dialect, into a plan.
//
// It is pure: bytes come in by name, and plans and diagnostics go out.
package config

import (
	"cmp"
	"net/netip"

	"shunt/config/internal/dialect"
	"shunt/config/model"
	"shunt/config/plan"
)

// Input is one file, or one object of an API.
type Input struct {
	// Name is unique, and is the File of every Origin in it.
	Name string
	Data []byte
	// FromAPI says that tenants can write it, which limits what it may ask of the node.
	FromAPI bool
}

// Options are the settings that change what the inputs mean.
type Options struct {
	// ClusterDomain completes short names. Empty means "cluster.local".
	ClusterDomain string
	// RootNamespace holds the policies of last resort. Empty means "istio-system".
	RootNamespace string
	// IstioDraft gives every v1alpha3 resource the draft's defaults.
	IstioDraft bool
	// PlaintextMeshIdentity sends ISTIO_MUTUAL traffic in the clear, not refusing it.
	PlaintextMeshIdentity bool
	// Identity gives workloads identities, and puts the policies about them in force.
	Identity bool
	// TrustDomain is the first part of each identity. Empty means "cluster.local".
	TrustDomain string
	// GatewayAccount, as NAMESPACE/NAME, is the identity that Gateways prove. Empty means the default account of each one's namespace.
	GatewayAccount string
	// Locality is this node's. Empty means that of the Node object named NodeName.
	Locality model.Locality
	NodeName string
	// AllServices steers the Kubernetes Services from an API that no rule names.
	AllServices bool
	// DefaultRetry, if set, replaces Istio's retry policy for requests that no rule gives one.
	DefaultRetry *model.Retry

	// CertDir is the only folder in which an input from an API may name files.
	CertDir string
	// GatewayLabels must satisfy the selector of a Gateway from an API, and of one from a file if they are set.
	GatewayLabels map[string]string
	// GatewayNamespaces are those in which a Gateway from an API may open ports. "*" is all.
	GatewayNamespaces []string
	// GatewayAddresses are the ranges from which each Gateway of Gateway API gets an address. With none, they share all of the node's.
	GatewayAddresses []netip.Prefix
	// TrustedProxies counts the HTTP proxies before the Gateways, whose forwarding headers are believed.
	TrustedProxies int
	// ProxyProtocol makes every connection to a Gateway begin with a PROXY header.
	ProxyProtocol bool

	// AssignAddresses makes up an address for each service that has none.
	AssignAddresses bool
	// Assigned is the plan.Plan.Assigned of an earlier run, whose addresses are kept.
	Assigned map[string]netip.Addr
}

func (o Options) forReaders(fromAPI bool) dialect.Options {
	return dialect.Options{
		ClusterDomain: cmp.Or(o.ClusterDomain, "cluster.local"), IstioDraft: o.IstioDraft,
		NodeName: o.NodeName, AllServices: o.AllServices, AssignAddresses: o.AssignAddresses, DefaultRetry: o.DefaultRetry,
		FromAPI: fromAPI, CertDir: o.CertDir, GatewayLabels: o.GatewayLabels, GatewayNamespaces: o.GatewayNamespaces,
		TrustedProxies: o.TrustedProxies, ProxyProtocol: o.ProxyProtocol, GatewayAddresses: o.GatewayAddresses,
		Identity: o.Identity, TrustDomain: cmp.Or(o.TrustDomain, model.DefaultTrustDomain),
	}
}

func (o Options) forPlan() plan.Options {
	return plan.Options{
		ClusterDomain: o.ClusterDomain, RootNamespace: o.RootNamespace, Locality: o.Locality,
		PlaintextMeshIdentity: o.PlaintextMeshIdentity, AssignAddresses: o.AssignAddresses, Assigned: o.Assigned,
		Identity: o.Identity, TrustDomain: o.TrustDomain, GatewayAccount: o.GatewayAccount, GatewayLabels: o.GatewayLabels,
	}
}

// Load plans the inputs once, with every check. Inputs that have errors are left out of the plan.
func Load(opts Options, inputs ...Input) (*plan.Plan, model.Diagnostics) {
	s, checking := NewStore(opts), opts.forPlan()
	checking.CheckEndpoints = true
	s.planner = plan.NewPlanner(checking)
	for _, input := range inputs {
		s.Put(input)
	}
	return s.Update().Plan, s.Diagnostics()
}
