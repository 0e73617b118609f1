package certs

import (
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
)

// verifyChain checks that the peer's certificates lead to a root, and that none is revoked.
func (m *material) verifyChain(peer []*x509.Certificate, usage x509.ExtKeyUsage) error {
	options := x509.VerifyOptions{Roots: m.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
	for _, intermediate := range peer[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	chains, err := peer[0].Verify(options)
	if err != nil {
		return err
	}
	for _, chain := range chains {
		if err = m.checkRevoked(chain); err == nil {
			return nil
		}
	}
	return err
}

func (m *material) checkRevoked(chain []*x509.Certificate) error {
	if len(m.revoked) == 0 {
		return nil
	}
	for _, c := range chain {
		if m.revoked[serial{string(c.RawIssuer), c.SerialNumber.String()}] {
			return fmt.Errorf("the certificate %q, serial number %x, is revoked", c.Subject, c.SerialNumber)
		}
	}
	return nil
}

func hasPins(p *model.TLSParameters) bool { return len(p.CertificateHashes)+len(p.KeyHashes) > 0 }

// verifyIdentity checks the pins and the subject alternative names.
func verifyIdentity(p *model.TLSParameters, leaf *x509.Certificate) error {
	if hasPins(p) && !slices.Contains(p.CertificateHashes, sha256.Sum256(leaf.Raw)) &&
		!slices.Contains(p.KeyHashes, sha256.Sum256(leaf.RawSubjectPublicKeyInfo)) {
		return errors.New("the peer's certificate matches no pinned hash")
	}
	if len(p.SubjectAltNames)+len(p.NameMatches) == 0 || slices.ContainsFunc(p.SubjectAltNames, func(name string) bool { return hasName(leaf, name) }) {
		return nil
	}
	wanted := slices.Clone(p.SubjectAltNames)
	for i := range p.NameMatches {
		m := &p.NameMatches[i]
		if slices.ContainsFunc(namesOfKind(leaf, m.Of), m.Matches) {
			return nil
		}
		wanted = append(wanted, m.String())
	}
	return fmt.Errorf("the peer's certificate is for %q, not for any of %q", namesOf(leaf), wanted)
}

// hasName matches as Envoy does: a wildcard in the certificate covers one
// label, and one in the wanted name stands only for the same wildcard.
func hasName(leaf *x509.Certificate, want string) bool {
	if ip, err := netip.ParseAddr(want); err == nil {
		return leaf.VerifyHostname(ip.String()) == nil
	}
	for _, uri := range leaf.URIs {
		if uri.String() == want {
			return true
		}
	}
	if slices.Contains(leaf.EmailAddresses, want) {
		return true
	}
	label, parent, _ := strings.Cut(want, ".")
	isHost := label != "" && parent != "" && !strings.ContainsAny(want, ":/@")
	return slices.ContainsFunc(leaf.DNSNames, func(name string) bool {
		return strings.EqualFold(name, want) || isHost && strings.EqualFold(name, "*."+parent)
	})
}

func namesOf(leaf *x509.Certificate) []string { return namesOfKind(leaf, model.AnyName) }

func namesOfKind(leaf *x509.Certificate, wanted model.NameKind) (names []string) {
	add := func(kind model.NameKind, some ...string) {
		if wanted == model.AnyName || wanted == kind {
			names = append(names, some...)
		}
	}
	add(model.DNSName, leaf.DNSNames...)
	add(model.EmailName, leaf.EmailAddresses...)
	for _, uri := range leaf.URIs {
		add(model.URIName, uri.String())
	}
	for _, ip := range leaf.IPAddresses {
		add(model.IPName, ip.String())
	}
	return names
}
