// Package identity holds the certificates of a node's workloads, and makes the TLS configurations that use them.
//
// A Store gets them from a Source, keeps their keys in memory, and renews them. Names are SPIFFE IDs in
// Istio's form, spiffe://DOMAIN/ns/NAMESPACE/sa/ACCOUNT.
package identity

import (
	"fmt"
	"strings"

	"github.com/spiffe/go-spiffe/v2/spiffeid"
)

// Name returns the SPIFFE ID of a service account. It fails for a part that could pass for several, or for another.
func Name(domain spiffeid.TrustDomain, namespace, account string) (spiffeid.ID, error) {
	id, err := spiffeid.FromSegments(domain, "ns", namespace, "sa", account)
	if err != nil {
		return id, fmt.Errorf("the namespace %q and the service account %q make no SPIFFE name: %w", namespace, account, err)
	}
	return id, nil
}

// Account undoes Name.
func Account(id spiffeid.ID) (namespace, account string, ok bool) {
	parts := strings.Split(id.Path(), "/")
	if len(parts) != 5 || parts[1] != "ns" || parts[3] != "sa" {
		return "", "", false
	}
	return parts[2], parts[4], true
}
