package identity

import (
	"crypto"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spiffe/go-spiffe/v2/spiffeid"
)

const transferVersion = 1

// transfer is what a daemon passes to its successor, which can then serve while the source is away.
type transfer struct {
	Version      int      `json:"version"`
	Roots        []byte   `json:"roots"`
	Certificates []passed `json:"certificates"`
}

type passed struct {
	Name    spiffeid.ID `json:"name"`
	Chain   []byte      `json:"chain"`
	Key     []byte      `json:"key"`
	Edition string      `json:"edition"`
	Asked   bool        `json:"asked"`
}

// Export writes the roots, the certificates and their private keys. It is not for a disk.
func (s *Store) Export(w io.Writer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := transfer{Version: transferVersion, Roots: EncodeCertificates(s.trust.Roots...)}
	for _, e := range s.entries {
		if !e.usable() {
			continue
		}
		key, err := x509.MarshalPKCS8PrivateKey(e.held.Key)
		if err != nil {
			return err
		}
		t.Certificates = append(t.Certificates, passed{e.id, EncodeCertificates(e.held.Chain...), key, e.held.Edition, e.asked})
	}
	return json.NewEncoder(w).Encode(t)
}

// Import takes what Export wrote. The roots stand in only until the source gives its own, and a certificate that is not valid by them is left out.
func (s *Store) Import(r io.Reader) error {
	var t transfer
	if err := json.NewDecoder(r).Decode(&t); err != nil {
		return err
	}
	if t.Version != transferVersion {
		return fmt.Errorf("they are in format %d, and this version knows %d", t.Version, transferVersion)
	}
	if len(t.Roots) == 0 {
		return nil
	}
	roots, err := ParseCertificates(t.Roots)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer announce(&s.progress)
	defer s.stir()
	if s.roots == nil {
		s.setTrust(Trust{Roots: roots})
	}
	var errs []error
	for _, p := range t.Certificates {
		held, err := s.check(p.Name, p.parse())
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", p.Name, err))
		} else if e := s.entryOf(p.Name); !e.usable() {
			e.held, e.asked = held, e.asked || p.Asked
			s.schedule(e)
		}
	}
	return errors.Join(errs...)
}

func (p passed) parse() Issued {
	chain, err := ParseCertificates(p.Chain)
	if err != nil {
		return Issued{Err: err}
	}
	parsed, err := x509.ParsePKCS8PrivateKey(p.Key)
	key, ok := parsed.(crypto.Signer)
	if !ok {
		return Issued{Err: errors.Join(errors.New("its key cannot sign"), err)}
	}
	return Issued{Chain: chain, Key: key, Edition: p.Edition}
}
