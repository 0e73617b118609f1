package envoy

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/envoyv1"
	"shunt/config/model"
)

const ownCurves = "shunt negotiates the curves that Go's crypto/tls prefers"

func readClientTLS(v *doc.Object) *model.ClientTLS {
	if !v.Exists() {
		return nil
	}
	defer v.Done()
	envoyv1.Ignore(v, envoyv1.Ignored{"ecdh_curves": ownCurves})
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
	envoyv1.Ignore(v, envoyv1.Ignored{
		"ecdh_curves": ownCurves, "alt_alpn_protocols": "alpn_protocols is always used",
		"session_ticket_key_paths": "shunt makes and rotates its own ticket keys",
	})
	envoyv1.NonEmpty(v.Require("cert_chain_file"))
	envoyv1.NonEmpty(v.Require("private_key_file"))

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
	p := model.TLSParameters{ALPN: splitList(v.Get("alpn_protocols").Text()), CipherSuites: readCipherSuites(v.Get("cipher_suites"))}
	for _, name := range v.Get("verify_subject_alt_name").List() {
		p.SubjectAltNames = append(p.SubjectAltNames, name.Name())
	}
	pin := v.Get("verify_certificate_hash")
	if text := pin.Text(); text != "" {
		if hash, err := hex.DecodeString(strings.ReplaceAll(text, ":", "")); err == nil && len(hash) == sha256.Size {
			p.CertificateHashes = [][sha256.Size]byte{[sha256.Size]byte(hash)}
		} else {
			pin.Errorf("%q is not a SHA-256 hash; write its 64 hexadecimal digits", text)
		}
	}
	return p
}

// cipherSuites maps OpenSSL's names to the suites that crypto/tls has.
var cipherSuites = map[string]uint16{
	"ECDHE-ECDSA-AES128-GCM-SHA256": tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
	"ECDHE-ECDSA-AES256-GCM-SHA384": tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
	"ECDHE-ECDSA-CHACHA20-POLY1305": tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
	"ECDHE-ECDSA-AES128-SHA256":     tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256,
	"ECDHE-ECDSA-AES128-SHA":        tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA,
	"ECDHE-ECDSA-AES256-SHA":        tls.TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA,
	"ECDHE-RSA-AES128-GCM-SHA256":   tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
	"ECDHE-RSA-AES256-GCM-SHA384":   tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
	"ECDHE-RSA-CHACHA20-POLY1305":   tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
	"ECDHE-RSA-AES128-SHA256":       tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256,
	"ECDHE-RSA-AES128-SHA":          tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA,
	"ECDHE-RSA-AES256-SHA":          tls.TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA,
	"AES128-GCM-SHA256":             tls.TLS_RSA_WITH_AES_128_GCM_SHA256,
	"AES256-GCM-SHA384":             tls.TLS_RSA_WITH_AES_256_GCM_SHA384,
	"AES128-SHA256":                 tls.TLS_RSA_WITH_AES_128_CBC_SHA256,
	"AES128-SHA":                    tls.TLS_RSA_WITH_AES_128_CBC_SHA,
	"AES256-SHA":                    tls.TLS_RSA_WITH_AES_256_CBC_SHA,
}

// readCipherSuites reads BoringSSL's list, in which [A|B] is a group of equal preference.
func readCipherSuites(v doc.Value) []uint16 {
	var suites []uint16
	var unknown []string
	for _, name := range strings.FieldsFunc(v.Text(), func(c rune) bool { return strings.ContainsRune(":[|], ", c) }) {
		if id, ok := cipherSuites[name]; ok {
			suites = append(suites, id)
		} else {
			unknown = append(unknown, name)
		}
	}
	if len(unknown) > 0 && len(suites) == 0 {
		v.Errorf("shunt has none of the cipher suites %q; name suites one by one, such as ECDHE-RSA-AES128-GCM-SHA256", unknown)
	} else if len(unknown) > 0 {
		v.Warnf("shunt does not have the cipher suites %q and uses the others", unknown)
	}
	return suites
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
