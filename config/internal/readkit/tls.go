package readkit

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"strings"

	"shunt/config/internal/doc"
)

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

// CipherSuites reads BoringSSL's list, written at v, in which [A|B] is a group of equal preference.
func CipherSuites(v doc.Value, list string) []uint16 {
	var suites []uint16
	var unknown []string
	for _, name := range strings.FieldsFunc(list, func(c rune) bool { return strings.ContainsRune(":[|], ", c) }) {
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

// CertificateHash reads a SHA-256 hash in hexadecimal, with or without colons.
func CertificateHash(v doc.Value) [sha256.Size]byte {
	hash, err := hex.DecodeString(strings.ReplaceAll(v.Text(), ":", ""))
	if err != nil || len(hash) != sha256.Size {
		v.Errorf("%q is not a SHA-256 hash; write its 64 hexadecimal digits", v.Text())
		return [sha256.Size]byte{}
	}
	return [sha256.Size]byte(hash)
}
