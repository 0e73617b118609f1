package model

import (
	"net/netip"
	"slices"
	"time"
)

// Attachment names a policy about incoming traffic, and says whose traffic that is.
//
// With neither Services nor Gateways it is about the workloads that have the Labels: those of its
// Namespace, or of all namespaces if that is the root one. A Gateway counts as a workload of its namespace.
type Attachment struct {
	Origin          Origin
	Name, Namespace string
	Created         time.Time

	Labels Labels
	// Confined keeps a policy of the root namespace to that one.
	Confined bool
	// Services and Gateways are names in Namespace.
	Services, Gateways []string
}

// String returns "namespace/name".
func (a *Attachment) String() string { return a.Namespace + "/" + a.Name }

// PeerMode says how callers may reach a port.
type PeerMode uint8

// The modes of a port.
const (
	InheritMode PeerMode = iota // That of the wider policy, or else EitherMode.
	PlainMode                   // Callers use no tunnel.
	EitherMode
	MutualMode // Only mutual TLS.
)

func (m PeerMode) String() string {
	return [...]string{"UNSET", "DISABLE", "PERMISSIVE", "STRICT"}[m]
}

// PeerPolicy says whether callers must prove an identity. One with Labels in the root namespace is Confined.
type PeerPolicy struct {
	Attachment
	Mode PeerMode
	// Ports holds modes by the workload's own port.
	Ports map[uint16]PeerMode
}

// AccessAction is what a policy does with the traffic that one of its rules matches.
type AccessAction uint8

// The actions of a policy. Deny comes first. Where any policy allows, all else is denied.
const (
	Allow AccessAction = iota
	Deny
	Audit
)

// AccessPolicy admits, denies or reports traffic.
type AccessPolicy struct {
	Attachment
	Action AccessAction
	// DryRun only reports what the policy would do.
	DryRun bool
	Rules  []AccessRule
	// Problem, if set, is why the policy denies what it was written to decide about.
	Problem string
}

// AccessRule matches the traffic that meets all of its Clauses.
type AccessRule struct {
	Origin  Origin
	Clauses []Clause
}

// Clause holds if all the conditions of any one of its entries do.
type Clause [][]Condition

// Tests reports whether any condition of the clauses is about an attribute of some kind.
func Tests(clauses []Clause, kind func(Attribute) bool) bool {
	for _, clause := range clauses {
		for _, conditions := range clause {
			if slices.ContainsFunc(conditions, func(c Condition) bool { return kind(c.Attribute) }) {
				return true
			}
		}
	}
	return false
}

// Attribute is something about a connection or a request.
type Attribute uint8

// The attributes, grouped by what it takes to know them.
const (
	SourceAddress Attribute = iota // The other end of the connection.
	ClientAddress                  // The client that trusted proxies name, or else the other end.
	DestinationAddress
	DestinationPort
	// Unknowable counts against the traffic: it holds in a rule that denies, and fails in one that allows.
	Unknowable

	PeerIdentity // DOMAIN/ns/NAMESPACE/sa/ACCOUNT
	PeerTrustDomain
	PeerNamespace
	PeerAccount // NAMESPACE/ACCOUNT

	RequestedName // The server name of TLS.

	RequestHost
	RequestMethod
	RequestPath
	RequestField
	TokenPrincipal // ISSUER/SUBJECT
	TokenClaim
)

// NeedsProxy reports whether the addresses and ports of a connection do not tell the attribute.
func (a Attribute) NeedsProxy() bool { return a >= PeerIdentity }

// IsOfPeer reports whether the attribute comes from the caller's certificate.
func (a Attribute) IsOfPeer() bool { return PeerIdentity <= a && a <= PeerAccount }

// IsOfRequest reports whether only an HTTP request has the attribute.
func (a Attribute) IsOfRequest() bool { return a >= RequestHost }

// Condition holds if an attribute has any of some values, or with Negated if it has none.
type Condition struct {
	Attribute Attribute
	Negated   bool
	// Field is the header of a RequestField, in lower case, and Claim the way to a TokenClaim.
	Field string
	Claim []string

	Subnets []netip.Prefix
	Ports   []uint16
	// Values has MatchAny for a value that is not empty, or for a header that is present.
	Values []StringMatch
	// Unescaped are the paths among Values that have escapes, without them.
	Unescaped []StringMatch
}
