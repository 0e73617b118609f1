// Package access decides about a connection or a request by a plan's Guard.
//
// It does no I/O but to wait for an issuer's keys, so live traffic and "shunt explain" share it.
// It allocates only for a path that has several readings, and for a header that is repeated.
package access

import (
	"crypto/x509"
	"net/netip"
	"strings"

	"shunt/config/model"
	"shunt/l7/route"
)

// Facts are what policies can see.
type Facts struct {
	Peer Peer
	// Source is the other end of the connection, and Client the one that trusted proxies name, or else the same.
	Source, Client, Destination netip.Addr
	ServerName                  string
	// Request is nil for a connection that is not served as HTTP. Its path has been normalized.
	Request *route.Request
}

// Peer is the identity that a caller has proved. The zero value is none.
type Peer struct{ proved *names }

type names struct{ uri, domain, namespace, account string }

func (p Peer) names() names {
	if p.proved == nil {
		return names{}
	}
	return *p.proved
}

// PeerNamed takes a SPIFFE ID. Anything else is no identity.
func PeerNamed(uri string) Peer {
	name, ok := strings.CutPrefix(uri, model.IdentityScheme)
	if !ok || name == "" {
		return Peer{}
	}
	parts := strings.Split(name, "/")
	p := &names{uri: uri, domain: parts[0]}
	// The path is keys and values in turn, so an account that is called "ns" names no namespace.
	for i := 1; i+1 < len(parts); i += 2 {
		switch {
		case parts[i] == "ns" && p.namespace == "":
			p.namespace = parts[i+1]
		case parts[i] == "sa" && p.namespace != "" && p.account == "":
			p.account = p.namespace + "/" + parts[i+1]
		}
	}
	return Peer{p}
}

// PeerOf takes a chain that has been verified. A certificate with several URIs has no identity, as SPIFFE has it.
func PeerOf(chain []*x509.Certificate) Peer {
	if len(chain) == 0 || len(chain[0].URIs) != 1 {
		return Peer{}
	}
	return PeerNamed(chain[0].URIs[0].String())
}

// Caller returns as much of the workload as its identity tells.
func (p Peer) Caller() model.Caller {
	_, account, _ := strings.Cut(p.names().account, "/")
	return model.Caller{Namespace: p.names().namespace, ServiceAccount: account}
}

// String returns the SPIFFE ID, or "".
func (p Peer) String() string { return p.names().uri }
