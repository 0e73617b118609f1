package model

import "cmp"

const (
	// DefaultTrustDomain is that of a mesh which names none.
	DefaultTrustDomain = "cluster.local"
	// DefaultAccount is the service account of a workload that names none.
	DefaultAccount = "default"
	// UnknownAccount stands for that of a pod until the API server has named it. It is in no certificate.
	UnknownAccount = "?"
	// IdentityScheme starts every workload identity.
	IdentityScheme = "spiffe://"
)

// Account returns the workload's service account.
func (c Caller) Account() string { return cmp.Or(c.ServiceAccount, DefaultAccount) }

// Identity returns the name in the workload's certificate: spiffe://DOMAIN/ns/NAMESPACE/sa/ACCOUNT.
func (c Caller) Identity(trustDomain string) string {
	return IdentityScheme + cmp.Or(trustDomain, DefaultTrustDomain) + "/ns/" + c.Namespace + "/sa/" + c.Account()
}

// Source returns the condition that asks for all that a route can tell of the caller.
func (c Caller) Source() Source { return Source{c.Namespace, c.Labels} }

// Caller returns one that just meets the condition.
func (s Source) Caller() Caller { return Caller{Namespace: s.Namespace, Labels: s.Labels} }
