package plan

import (
	"net/netip"

	"shunt/config/model"
)

// ClusterID names a Cluster, and stays the same from plan to plan.
// It reads "host:port", then "/subset" and a "@" qualifier where they apply.
type ClusterID string

// Cluster is one port of a service or of its subset, with the policy in force.
// Balancer state, limits and ejections are kept for each cluster.
type Cluster struct {
	ID              ClusterID
	Origin          model.Origin
	Service, Subset string
	Namespace       string // The service's.
	Port            uint16
	Transport       model.Transport

	// Policy may have nil blocks. Its TLS is nil or has the mode Originate.
	Policy model.TrafficPolicy
	// KernelAlgorithm and Algorithm are the balancers of the kernel and of the
	// proxy. In the kernel RingHash and Maglev hash the source address.
	// OriginalDestination needs no endpoints. Neither is DefaultAlgorithm.
	KernelAlgorithm, Algorithm model.Algorithm
	// TargetPort, with OriginalDestination, replaces the dialled port unless it is 0.
	TargetPort uint16
	// Version is never VersionOfPort.
	Version model.HTTPVersion
	// Tunnel is set if any endpoint is reached through mutual TLS, and tells which are.
	Tunnel *Tunnel
	// Refusal, if set, is why the cluster takes no traffic. It then has no endpoints.
	Refusal string

	// Endpoints are sorted by priority, and no address repeats.
	Endpoints []Endpoint
	// Findings are those of the daemon's health checks, by address. An endpoint that has none is healthy.
	Findings map[netip.AddrPort]Finding
	// Lookups are endpoints that the daemon must resolve and add to Endpoints:
	// they have a Hostname, and only the port of their Address is set.
	Lookups []Endpoint
	DNS     model.DNSOptions
	// RealName marks the way to where DNS has a name that was given an assigned
	// address. The daemon finds its endpoints, if a workload asks for the name.
	RealName bool
}

// Endpoint is one backend of a Cluster.
type Endpoint struct {
	// Address has the port model.OtherPorts if it is reached on the dialled one.
	Address  netip.AddrPort
	Hostname string
	Weight   uint32 // At least 1.
	// Priority orders tiers: one serves only while all lower ones have no healthy endpoint.
	Priority uint32
	Labels   model.Labels
	// Peer is nil unless it is a workload with an identity.
	Peer *Peer
}
