package istio

import (
	"crypto/sha256"
	"crypto/tls"
	"path/filepath"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// file reads the path of key material. A tenant must not make the node read just any file.
func (r *reader) file(v doc.Value) model.PEM {
	path := v.Text()
	if doc.HoldsKey(path) {
		// An error would drop the rule, and its encryption with it. As a path, the key would be logged.
		v.Warnf("this must be the path of a file, and not the key itself, so no handshake will succeed; put the key in a file, or use credentialName")
		path = doc.Withheld
	}
	if hint := doc.TemplateHint(path); hint != "" {
		v.Errorf("%s", hint)
	}
	if path == "" || !r.opts.FromAPI {
		return model.PEM{File: path}
	}
	if r.opts.CertDir == "" {
		v.Errorf("a resource from an API may not name the node's files; use credentialName, or have the operator set --cert-dir")
	} else if inside, err := filepath.Rel(r.opts.CertDir, path); err != nil || !filepath.IsLocal(inside) {
		v.Errorf("a resource from an API may name files only in %s; move the file there or use credentialName", r.opts.CertDir)
	}
	return model.PEM{File: filepath.Clean(path)}
}

// secretName reads the name of a Secret, which is always in the resource's own namespace.
func (r *reader) secretName(v doc.Value) string {
	name := strings.TrimPrefix(v.Text(), r.Namespace+"/")
	if strings.ContainsAny(name, "/ ") || doc.TemplateHint(name) != "" {
		v.Invalid("the name of a Secret in the namespace %s", r.Namespace)
	}
	return name
}

func requireKeyPair(o *doc.Object, c model.Credential, mode, certificateField string) {
	if c.Secret == "" && (c.Certificate.IsZero() || c.Key.IsZero()) {
		o.Errorf("%s needs a certificate and its key; set %s and privateKey, or credentialName", mode, certificateField)
	}
}

func (r *reader) clientTLS(o *doc.Object) *model.ClientTLS {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	c := model.Credential{
		Certificate: r.file(o.Get("clientCertificate")), Key: r.file(o.Get("privateKey")), CRL: r.file(o.Get("caCrl")),
		Secret: r.secretName(o.Get("credentialName")), CASecret: r.secretName(o.Get("caCertCredentialName")), SecretNamespace: r.Namespace,
	}
	ca, skip := o.Get("caCertificates"), o.Get("insecureSkipVerify")
	if ca.Text() != "system" {
		c.CA = r.file(ca)
	}
	t := &model.ClientTLS{Origin: o.Origin(), Mode: model.Originate, SNI: o.Get("sni").Text(), AutoSNI: true, SkipVerify: skip.Bool()}
	t.SubjectAltNames = doc.Each(o.Get("subjectAltNames"), doc.Value.Name)
	if c.Secret != "" && c.Certificate.File+c.Key.File+c.CA.File+c.CRL.File != "" {
		o.Errorf("credentialName cannot go with certificate files; keep one or the other")
	}

	switch mode := o.Get("mode"); mode.Enum("DISABLE", "SIMPLE", "MUTUAL", "ISTIO_MUTUAL") {
	case "ISTIO_MUTUAL":
		mesh := &model.ClientTLS{Origin: o.Origin(), Mode: model.MeshIdentity}
		if r.opts.Identity {
			mesh.SubjectAltNames = t.SubjectAltNames
		}
		return mesh
	case "MUTUAL":
		requireKeyPair(o, c, "MUTUAL", "clientCertificate")
	case "SIMPLE":
		if c.Certificate.File+c.Key.File != "" {
			mode.Warnf("SIMPLE presents no client certificate, so clientCertificate and privateKey have no effect; use MUTUAL")
		}
		if c.CASecret == "" {
			c.CASecret = c.Secret
		}
		c.Certificate, c.Key, c.Secret = model.PEM{}, model.PEM{}, ""
	default:
		if !mode.Exists() && len(o.Node().Children) > 0 {
			mode.Errorf("without a mode the traffic would go out in the clear; set SIMPLE, MUTUAL or DISABLE")
		}
		return &model.ClientTLS{Origin: o.Origin(), Mode: model.Plaintext}
	}
	t.Credential = c

	switch saysHow := ca.Text() != "" || c.Secret+c.CASecret != "" || skip.Exists() || len(t.SubjectAltNames) > 0; {
	case t.SkipVerify && (!c.CA.IsZero() || len(t.SubjectAltNames) > 0):
		skip.Errorf("insecureSkipVerify would turn off the checks that caCertificates and subjectAltNames ask for; keep one or the other")
	case saysHow:
	case r.draft:
		t.SkipVerify = true
		o.Warnf("with no caCertificates the draft does not verify the server's certificate; set one to verify it")
	default:
		r.draftDiffers(o.Value, "with no caCertificates the server is verified against the system's roots", "it is not verified")
	}
	// The draft checks only the names that it is given, but public roots prove nothing without a name.
	t.VerifyName = !t.SkipVerify && (!r.draft || c.CA.IsZero())
	return t
}

var (
	tlsVersions = map[string]uint16{
		"TLS_AUTO": 0, "TLSV1_0": tls.VersionTLS10, "TLSV1_1": tls.VersionTLS11, "TLSV1_2": tls.VersionTLS12, "TLSV1_3": tls.VersionTLS13,
	}
	clientAuths = map[string]model.ClientAuth{
		"SIMPLE": model.NoClientCertificate, "OPTIONAL_MUTUAL": model.OptionalClientCertificate, "MUTUAL": model.RequiredClientCertificate,
	}
)

// serverTLS reads a server's tls block, and returns nil unless the mode terminates TLS.
func (r *reader) serverTLS(o *doc.Object, mode string) *model.ServerTLS {
	o.Unsupported("insecureSkipVerify", "ecdhCurves")
	t := &model.ServerTLS{Origin: o.Origin(), Credentials: r.serverCredentials(o), TLSParameters: readServerParameters(o)}
	first := t.Credentials[0]
	if mode == "ISTIO_MUTUAL" && r.opts.Identity {
		if first.Secret+first.CASecret+first.Certificate.File+first.CA.File+first.CRL.File != "" || len(t.CertificateHashes)+len(t.KeyHashes) > 0 {
			o.Errorf("ISTIO_MUTUAL uses the mesh's certificates and roots; remove the credentials and hashes, or use MUTUAL")
		}
		return &model.ServerTLS{
			Origin: t.Origin, MeshIdentity: true, ClientAuth: model.RequiredClientCertificate,
			TLSParameters: model.TLSParameters{SubjectAltNames: t.SubjectAltNames, ALPN: t.ALPN},
		}
	}
	auth, terminates := clientAuths[mode]
	if !terminates {
		if !o.Get("mode").Exists() && first.Secret+first.Certificate.File != "" {
			o.Get("mode").Errorf("without a mode the certificate is not used; set SIMPLE or MUTUAL")
		}
		return nil
	}
	for _, c := range t.Credentials {
		requireKeyPair(o, c, mode, "serverCertificate")
	}
	switch t.ClientAuth = auth; {
	case auth != model.NoClientCertificate && first.Secret+first.CASecret+first.CA.File == "":
		o.Errorf("%s needs a CA to verify client certificates with; set caCertificates or credentialName", mode)
	case auth == model.NoClientCertificate && len(t.SubjectAltNames)+len(t.CertificateHashes)+len(t.KeyHashes) > 0:
		o.Warnf("SIMPLE asks for no client certificate, so subjectAltNames and the pinned hashes admit everyone; use MUTUAL")
		t.SubjectAltNames, t.CertificateHashes, t.KeyHashes = nil, nil, nil
	}
	return t
}

// serverCredentials returns at least one credential, which may be empty.
func (r *reader) serverCredentials(o *doc.Object) []model.Credential {
	shared := model.Credential{
		CA: r.file(o.Get("caCertificates")), CRL: r.file(o.Get("caCrl")),
		CASecret: r.secretName(o.Get("caCertCredentialName")), SecretNamespace: r.Namespace,
	}
	var all []model.Credential
	pair := func(o *doc.Object) model.Credential {
		c := shared
		c.Certificate, c.Key = r.file(o.Get("serverCertificate")), r.file(o.Get("privateKey"))
		return c
	}
	own := pair(o)
	switch which, v := o.OneOf("credentialName", "credentialNames", "tlsCertificates"); which {
	case "tlsCertificates":
		for entry := range readkit.Objects(v.List()) {
			entry.Unsupported("caCertificates")
			all = append(all, pair(entry))
		}
	case "credentialName", "credentialNames":
		for _, name := range v.Items() {
			if secret := r.secretName(name); secret != "" {
				c := shared
				c.Secret = secret
				all = append(all, c)
			}
		}
	}
	if len(all) == 0 {
		return []model.Credential{own}
	}
	return all
}

func readServerParameters(o *doc.Object) model.TLSParameters {
	suites := o.Get("cipherSuites")
	p := model.TLSParameters{
		MinVersion: readkit.Choice(o.Get("minProtocolVersion"), tlsVersions, 0), MaxVersion: readkit.Choice(o.Get("maxProtocolVersion"), tlsVersions, 0),
		CipherSuites: readkit.CipherSuites(suites, strings.Join(suites.Strings(), ":")),
		ALPN:         doc.Each(o.Get("alpnProtocols"), doc.Value.Name), SubjectAltNames: doc.Each(o.Get("subjectAltNames"), doc.Value.Name),
		CertificateHashes: doc.Each(o.Get("verifyCertificateHash"), readkit.CertificateHash),
	}
	for _, item := range o.Get("verifyCertificateSpki").List() {
		if hash := readBase64(item); len(hash) == sha256.Size {
			p.KeyHashes = append(p.KeyHashes, [sha256.Size]byte(hash))
		} else {
			item.Invalid("a SHA-256 hash in base64")
		}
	}
	if p.MaxVersion != 0 && p.MinVersion > p.MaxVersion {
		o.Errorf("minProtocolVersion is above maxProtocolVersion; swap them")
	}
	return p
}
