package l7_test

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"testing"

	"shunt/l7/internal/certs/certtest"
)

func TestInsecureFallbackAsksForACertificateAndBelievesNone(t *testing.T) {
	t.Parallel()
	ca, encode := certtest.NewCA(t, "ca"), base64.StdEncoding.EncodeToString
	server := ca.Issue(t, "app.test")
	w := start(t, fmt.Sprintf(`
{apiVersion: v1, kind: Secret, metadata: {name: app}, data: {tls.crt: %s, tls.key: %s}}
---
{apiVersion: v1, kind: ConfigMap, metadata: {name: roots}, data: {ca.crt: %q}}
---
{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, metadata: {name: app}, spec: {gatewayClassName: shunt,
 tls: {frontend: {default: {validation: {mode: AllowInsecureFallback, caCertificateRefs: [{group: "", kind: ConfigMap, name: roots}]}}}},
 listeners: [{name: https, port: 8443, protocol: HTTPS, tls: {certificateRefs: [{name: app}]}}]}}
---
{apiVersion: gateway.networking.k8s.io/v1, kind: HTTPRoute, metadata: {name: app}, spec: {parentRefs: [{name: app}],
 rules: [{filters: [{type: RequestRedirect, requestRedirect: {hostname: other.test}}]}]}}
`, encode(server.CertPEM), encode(server.KeyPEM), ca.CertPEM)+
		authorization("admin", "action: DENY, rules: [{from: [{source: {notNamespaces: [shop]}}], to: [{operation: {paths: [/admin]}}]}]"), withIdentity)

	forged, asked := certtest.NewCA(t, "other").Issue(t, "spiffe://cluster.local/ns/shop/sa/cart").TLS(t), make(chan bool, 2)
	c := w.client(h2).secure("app.test", &tls.Config{RootCAs: ca.Pool(), GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		asked <- true
		return &forged[0], nil
	}})
	equal(t, "an open path", c.get("/").status, 302)
	equal(t, "a certificate is asked for", len(asked) > 0, true)
	equal(t, "a path for the namespace that it names", c.get("/admin").status, 403)
}
