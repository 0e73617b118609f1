package envoy

import (
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const ownCurves = "shunt negotiates the curves that Go's crypto/tls prefers"

func readClientTLS(v *doc.Object) *model.ClientTLS {
	if !v.Exists() {
		return nil
	}
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{"ecdh_curves": ownCurves})
	t := &model.ClientTLS{
		Origin: v.Origin(), Mode: model.Originate, SNI: v.Get("sni").Text(),
		Credential: readCredential(v), TLSParameters: readTLSParameters(v),
	}
	if t.Certificate.IsZero() != t.Key.IsZero() {
		v.Errorf("cert_chain_file and private_key_file go together; set both or neither")
	}
	if t.SkipVerify = t.CA.IsZero(); t.SkipVerify && len(t.CertificateHashes) == 0 {
		v.Warnf("with no ca_cert_file the server's certificate is not verified, as in Envoy; set one to verify it")
	}
	return t
}

func readServerTLS(v *doc.Object) *model.ServerTLS {
	if !v.Exists() {
		return nil
	}
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{
		"ecdh_curves": ownCurves, "alt_alpn_protocols": "alpn_protocols is always used",
		"session_ticket_key_paths": "shunt makes and rotates its own ticket keys",
	})
	readkit.NonEmpty(v.Require("cert_chain_file"))
	readkit.NonEmpty(v.Require("private_key_file"))

	credential := readCredential(v)
	t := &model.ServerTLS{Origin: v.Origin(), Credentials: []model.Credential{credential}, TLSParameters: readTLSParameters(v)}
	required := v.Get("require_client_certificate").Bool()
	switch {
	case credential.CA.IsZero() && (required || len(t.CertificateHashes) > 0):
		v.Errorf("require_client_certificate and verify_certificate_hash need a ca_cert_file to verify clients with")
	case required || len(t.SubjectAltNames)+len(t.CertificateHashes) > 0:
		t.ClientAuth = model.RequiredClientCertificate
	case !credential.CA.IsZero():
		t.ClientAuth = model.OptionalClientCertificate
	}
	return t
}

func readCredential(v *doc.Object) model.Credential {
	file := func(name string) model.PEM { return model.PEM{File: v.Get(name).Text()} }
	c := model.Credential{Certificate: file("cert_chain_file"), Key: file("private_key_file"), CA: file("ca_cert_file"), CRL: file("crl_file")}
	if c.CA.IsZero() && (!c.CRL.IsZero() || len(v.Get("verify_subject_alt_name").List()) > 0) {
		v.Errorf("verify_subject_alt_name and crl_file prove nothing without a ca_cert_file; set one")
	}
	return c
}

func readTLSParameters(v *doc.Object) model.TLSParameters {
	suites := v.Get("cipher_suites")
	p := model.TLSParameters{ALPN: splitList(v.Get("alpn_protocols").Text()), CipherSuites: readkit.CipherSuites(suites, suites.Text())}
	for _, name := range v.Get("verify_subject_alt_name").List() {
		p.SubjectAltNames = append(p.SubjectAltNames, name.Name())
	}
	if pin := v.Get("verify_certificate_hash"); pin.Text() != "" {
		p.CertificateHashes = append(p.CertificateHashes, readkit.CertificateHash(pin))
	}
	return p
}

// splitList returns the entries of a comma-separated list.
func splitList(text string) []string {
	var entries []string
	for entry := range strings.SplitSeq(text, ",") {
		if entry = strings.TrimSpace(entry); entry != "" {
			entries = append(entries, entry)
		}
	}
	return entries
}
