// Package certs turns the model's TLS settings into crypto/tls configurations.
//
// Files are read again, at most once a second, when a handshake needs them. A
// file that is broken or half written leaves the last good version in force,
// and with no good version every handshake fails. No error holds key material.
package certs

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"shunt/config/model"
)

// The parts of a credential, as indexes of contents.
const (
	partCertificate = iota
	partKey
	partCA
	partCRL
	partCount
)

var partNames = [partCount]string{"certificate", "private key", "CA certificates", "revocation list"}

// contents are the bytes of a credential at one moment.
type contents [partCount][]byte

// material is a parsed credential. It never changes.
type material struct {
	certificate *tls.Certificate // Nil without one.
	roots       *x509.CertPool   // Nil without a CA.
	revoked     map[serial]bool
}

// serial identifies a certificate as a revocation list does.
type serial struct{ issuer, number string }

func partsOf(c *model.Credential) [partCount]model.PEM {
	return [partCount]model.PEM{c.Certificate, c.Key, c.CA, c.CRL}
}

// describe names a part for a message.
func describe(c *model.Credential, part int) string {
	switch file := partsOf(c)[part].File; {
	case file != "":
		return partNames[part] + " " + file
	case c.Secret != "":
		return partNames[part] + " of the Secret " + c.Secret
	}
	return partNames[part]
}

func parse(c *model.Credential, data *contents) (*material, error) {
	m := &material{}
	var err error
	switch {
	case c.Certificate.IsZero() && c.Key.IsZero():
	case c.Certificate.IsZero() || c.Key.IsZero():
		return nil, errors.New("a certificate and its private key must be given together")
	default:
		if _, err = parseCertificates(data[partCertificate]); err != nil {
			return nil, fmt.Errorf("%s: %w", describe(c, partCertificate), err)
		}
		pair, err := tls.X509KeyPair(data[partCertificate], data[partKey])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", describe(c, partKey), err)
		}
		m.certificate = &pair
	}
	if !c.CA.IsZero() {
		roots, err := parseCertificates(data[partCA])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", describe(c, partCA), err)
		}
		m.roots = x509.NewCertPool()
		for _, root := range roots {
			m.roots.AddCert(root)
		}
	}
	if !c.CRL.IsZero() {
		if m.revoked, err = parseRevocations(data[partCRL]); err != nil {
			return nil, fmt.Errorf("%s: %w", describe(c, partCRL), err)
		}
	}
	return m, nil
}

// blocks returns the PEM blocks of one type. Unlike crypto/tls it refuses a
// damaged block, because that is what a half-written chain looks like.
func blocks(data []byte, kind string) ([][]byte, error) {
	begun := bytes.Count(data, []byte("-----BEGIN"))
	var found [][]byte
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		begun--
		if block.Type == kind {
			found = append(found, block.Bytes)
		}
	}
	switch {
	case begun > 0:
		return nil, errors.New("a PEM block is damaged or cut short")
	case len(found) == 0:
		return nil, fmt.Errorf("no PEM block of type %s", kind)
	}
	return found, nil
}

func parseCertificates(data []byte) ([]*x509.Certificate, error) {
	ders, err := blocks(data, "CERTIFICATE")
	if err != nil {
		return nil, err
	}
	// A bundle of public roots may hold one that Go cannot read, which must not spoil the rest.
	var certificates []*x509.Certificate
	for _, der := range ders {
		var certificate *x509.Certificate
		if certificate, err = x509.ParseCertificate(der); err == nil {
			certificates = append(certificates, certificate)
		}
	}
	if len(certificates) == 0 {
		return nil, err
	}
	return certificates, nil
}

// parseRevocations reads lists in PEM, or one in DER. They come from the
// operator, as the CA does, so they count whatever their signature and age.
func parseRevocations(data []byte) (map[serial]bool, error) {
	const derSequence = 0x30
	ders := [][]byte{data}
	if len(data) == 0 || data[0] != derSequence {
		var err error
		if ders, err = blocks(data, "X509 CRL"); err != nil {
			return nil, err
		}
	}
	revoked := map[serial]bool{}
	for _, der := range ders {
		list, err := x509.ParseRevocationList(der)
		if err != nil {
			return nil, err
		}
		for _, entry := range list.RevokedCertificateEntries {
			revoked[serial{string(list.RawIssuer), entry.SerialNumber.String()}] = true
		}
	}
	return revoked, nil
}
