// Package signer is both halves of "shunt signer": the service that certifies a cluster's workloads, and the daemon's client of it.
//
// A daemon posts certificate requests with a token that is bound to its pod. The signer has the API server
// review the token, which names the node, and signs only for the service accounts of that node's live pods.
// The CA stays in a Secret that only the signer reads. Its roots reach the daemons in a ConfigMap.
package signer

import "github.com/spiffe/go-spiffe/v2/spiffeid"

const (
	// audience keeps a token for the signer from working on the API server, and the reverse.
	audience = "shunt-signer"
	signPath = "/v1/certificates"
	// editionKey, in the ConfigMap, names the CA that signs.
	editionKey = "issuer"
	// maxRequest and maxAnswer have room for identity.MaxBatch names.
	maxRequest = 256 << 10
	maxAnswer  = 4 << 20
)

// ownName is the signer's in its certificate. It is not of a workload's form, so no node can be given it.
func ownName(domain spiffeid.TrustDomain) spiffeid.ID {
	return spiffeid.RequireFromSegments(domain, "shunt", "signer")
}

type request struct {
	Certificates []wish `json:"certificates"`
}

type wish struct {
	Name string `json:"name"`
	// CSR is in DER. It proves that the node has the key, and nothing else in it counts.
	CSR []byte `json:"csr"`
}

// answer has a grant for each wish, in order.
type answer struct {
	Issuer       string  `json:"issuer"`
	Certificates []grant `json:"certificates"`
}

type grant struct {
	// Chain is in PEM.
	Chain string `json:"chain,omitempty"`
	Error string `json:"error,omitempty"`
}
