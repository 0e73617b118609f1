package kube

import (
	"encoding/base64"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

type secret struct{ model.Secret }

func (s *secret) ID() dialect.ID { return key{s.Namespace, s.Name}.id("Secret") }

// readSecret returns nil for a Secret that holds nothing for TLS. No message quotes a value.
func readSecret(r reading) dialect.Object {
	s := &secret{model.Secret{Origin: r.Origin(), Name: r.Name, Namespace: r.Namespace}}
	fields := map[string]*[]byte{
		"tls.crt": &s.Certificate, "cert": &s.Certificate, "tls.key": &s.Key, "key": &s.Key,
		"ca.crt": &s.CA, "cacert": &s.CA, "ca.crl": &s.CRL, "crl": &s.CRL,
	}
	for _, section := range []string{"data", "stringData"} {
		entries := r.Root.Lookup(section)
		if entries == nil {
			continue
		}
		for _, entry := range entries.Children {
			field := fields[entry.Key]
			if field == nil {
				continue
			}
			if *field = []byte(entry.Scalar()); section == "data" {
				var err error
				if *field, err = base64.StdEncoding.DecodeString(entry.Scalar()); err != nil {
					r.body.Get(section).Errorf("%s is not base64; encode it, or move it to stringData", entry.Key)
				}
			}
		}
	}
	if len(s.Certificate)+len(s.CA) == 0 {
		return nil
	}
	return s
}
