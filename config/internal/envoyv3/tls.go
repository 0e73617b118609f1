package envoyv3

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// tlsContext is a CommonTlsContext.
type tlsContext struct {
	origin       model.Origin
	parameters   model.TLSParameters
	certificates []model.Credential
	trust        trust
	// These name secrets that have the certificates, and the rest of the trust.
	certificateSecrets []reference
	trustSecret        reference
}

// trust is a CertificateValidationContext.
type trust struct {
	ca, crl                      model.PEM
	systemRoots, acceptsAny      bool
	names                        []model.NameMatch
	certificateHashes, keyHashes [][sha256.Size]byte
}

type serverTLS struct {
	tlsContext
	requiresCertificate bool
}

type clientTLS struct {
	tlsContext
	sni                        string
	sniOfEndpoint, verifiesSNI bool
}

// secret has a certificate or a trust.
type secret struct {
	name        string
	certificate *model.Credential
	trust       *trust
}

func readSecret(o *doc.Object) *secret {
	defer o.Done()
	s := &secret{name: readkit.NonEmpty(o.Require("name"))}
	switch kind, field := readkit.ExactlyOne(o, "tls_certificate", "validation_context", "session_ticket_keys", "generic_secret"); kind {
	case "":
	case "tls_certificate":
		s.certificate = new(readCertificate(field))
	case "validation_context":
		s.trust = new(readTrust(field.Object()))
	default:
		field.Warnf("%s has no effect: shunt uses only certificates and validation contexts", field.Key())
	}
	return s
}

// readSocket returns the extension of a TransportSocket, with no kind for a plain one.
func readSocket(o *doc.Object, implemented ...string) extension {
	defer o.Done()
	e := readExtension(o, "transport_sockets")
	switch {
	case e.kind == "raw_buffer":
		e.as("RawBuffer").Done()
		e.kind = ""
	case e.kind != "" && !slices.Contains(implemented, e.kind):
		o.Errorf("shunt does not implement the transport socket %s, and leaving it out would drop encryption or change what is sent", e.title())
		e.kind = ""
	}
	return e
}

func (r *reader) readServerSocket(socket *doc.Object) *serverTLS {
	e := readSocket(socket, "tls")
	if e.kind == "" {
		return nil
	}
	o := e.required("DownstreamTlsContext")
	defer o.Done()
	inert(o, "shunt makes and rotates its own ticket keys", "session_ticket_keys session_ticket_keys_sds_secret_config session_timeout",
		"disable_stateless_session_resumption disable_stateful_session_resumption")
	inert(o, ownHandshake, "ocsp_staple_policy full_scan_certs_on_sni_mismatch prefer_client_ciphers")
	inert(o, "Envoy does not implement it either; give the filter chain server_names", "require_sni")
	t := &serverTLS{r.readContext(o), flag(o.Get("require_client_certificate"))}
	if o.Exists() && len(t.certificates)+len(t.certificateSecrets) == 0 {
		o.Errorf("a server needs a certificate; add common_tls_context.tls_certificates")
	}
	return t
}

const ownHandshake = "Go's crypto/tls makes the handshake"

// readClientSocket also returns the version of the PROXY header, or 0.
func (r *reader) readClientSocket(socket *doc.Object) (_ *clientTLS, proxyProtocol uint8) {
	e := readSocket(socket, "tls", "proxy_protocol")
	if e.kind == "proxy_protocol" {
		o := e.required("ProxyProtocolUpstreamTransport")
		defer o.Done()
		inert(o, notBuilt, "allow_unspecified_address tlv_as_pool_key")
		proxyProtocol, e = readProxyVersion(o.Get("config").Object()), readSocket(o.Get("transport_socket").Object(), "tls")
	}
	if e.kind == "" {
		return nil, proxyProtocol
	}
	o := e.as("UpstreamTlsContext")
	defer o.Done()
	inert(o, ownHandshake, "allow_renegotiation max_session_keys enforce_rsa_key_usage")
	t := &clientTLS{r.readContext(o), o.Get("sni").Text(), flag(o.Get("auto_host_sni")), flag(o.Get("auto_sni_san_validation"))}
	if t.origin = socket.Origin(); len(t.certificates)+len(t.certificateSecrets) > 1 {
		o.Errorf("a client has one certificate; remove the others")
	}
	return t, proxyProtocol
}

func readProxyVersion(o *doc.Object) uint8 {
	defer o.Done()
	refuse(o, misleads, "pass_through_tlvs added_tlvs")
	return uint8(1 + ordinal(o.Get("version"), "V1 V2"))
}

func (r *reader) readContext(outer *doc.Object) tlsContext {
	const noProviders = "shunt takes certificates from files, from the configuration and from secrets; name one of those"
	o := outer.Get("common_tls_context").Object()
	defer o.Done()
	inert(o, "shunt writes no keys out", "key_log")
	refuse(o, noProviders, "tls_certificate_provider_instance custom_tls_certificate_selector tls_certificate_certificate_provider",
		"tls_certificate_certificate_provider_instance custom_handshaker", trustProviders)
	c := tlsContext{
		origin: outer.Origin(), parameters: readParameters(o.Get("tls_params").Object()), certificates: each(o.Get("tls_certificates"), readCertificate),
		certificateSecrets: each(o.Get("tls_certificate_sds_secret_configs"), r.readSecretName),
	}
	for _, list := range each(o.Get("alpn_protocols"), doc.Value.Text) { // Envoy joins them with commas, so one entry may hold several.
		c.parameters.ALPN = append(c.parameters.ALPN, strings.FieldsFunc(list, func(c rune) bool { return c == ',' || c == ' ' })...)
	}
	switch kind, field := o.OneOf("validation_context", "validation_context_sds_secret_config", "combined_validation_context"); kind {
	case "validation_context":
		c.trust = readTrust(field.Object())
	case "validation_context_sds_secret_config":
		c.trustSecret = r.readSecretName(field)
	case "combined_validation_context":
		both := field.Object()
		refuse(both, noProviders, trustProviders)
		c.trust, c.trustSecret = readTrust(both.Require("default_validation_context").Object()), r.readSecretName(both.Require("validation_context_sds_secret_config"))
		both.Done()
	}
	return c
}

const trustProviders = "validation_context_certificate_provider validation_context_certificate_provider_instance"

func (r *reader) readSecretName(v doc.Value) reference {
	o := v.Object()
	defer o.Done()
	return r.readSource(o.Get("sds_config"), readkit.NonEmpty(o.Require("name")))
}

func readParameters(o *doc.Object) model.TLSParameters {
	defer o.Done()
	inert(o, ownHandshake, "ecdh_curves signature_algorithms")
	refuse(o, admits, "compliance_policies")
	version := func(name string) uint16 {
		return [...]uint16{0, tls.VersionTLS10, tls.VersionTLS11, tls.VersionTLS12, tls.VersionTLS13}[ordinal(o.Get(name), "TLS_AUTO TLSv1_0 TLSv1_1 TLSv1_2 TLSv1_3")]
	}
	suites := o.Get("cipher_suites")
	p := model.TLSParameters{
		MinVersion: version("tls_minimum_protocol_version"), MaxVersion: version("tls_maximum_protocol_version"),
		CipherSuites: readkit.CipherSuites(suites, strings.Join(each(suites, doc.Value.Text), ":")),
	}
	if p.MaxVersion != 0 && p.MinVersion > p.MaxVersion {
		o.Errorf("the minimum version is above the maximum, so no handshake could succeed; swap them")
	}
	return p
}

func readCertificate(v doc.Value) model.Credential {
	o := v.Object()
	defer o.Done()
	o.Ignore("watched_directory") // A file is read again when it changes.
	inert(o, "shunt staples nothing to a certificate", "ocsp_staple signed_certificate_timestamp")
	refuse(o, "shunt reads a certificate_chain and a private_key in PEM, with no password", "pkcs12 private_key_provider password")
	c := model.Credential{Certificate: readData(o.Require("certificate_chain")), Key: readData(o.Require("private_key"))}
	if c.Certificate.Data != nil && c.Key.Data != nil {
		if _, err := tls.X509KeyPair(c.Certificate.Data, c.Key.Data); err != nil {
			o.Errorf("the certificate and its key cannot be used: %v", err)
		}
	}
	return c
}

func readTrust(o *doc.Object) trust {
	defer o.Done()
	o.Ignore("watched_directory")
	inert(o, "shunt checks the whole chain, and its dates", "allow_expired_certificate only_verify_leaf_cert_crl")
	inert(o, ownHandshake, "suppress_client_ca_list")
	refuse(o, admits, "ca_certificate_provider_instance require_signed_certificate_timestamp custom_validator_config max_verify_depth")
	system := o.Get("system_root_certs").Object()
	defer system.Done()
	t := trust{
		ca: readData(o.Get("trusted_ca")), crl: readData(o.Get("crl")), systemRoots: system.Exists(),
		acceptsAny:        enum(o.Get("trust_chain_verification"), "VERIFY_TRUST_CHAIN ACCEPT_UNTRUSTED") == "ACCEPT_UNTRUSTED",
		certificateHashes: each(o.Get("verify_certificate_hash"), readkit.CertificateHash), keyHashes: each(o.Get("verify_certificate_spki"), readKeyHash),
	}
	if ca := o.Get("trusted_ca"); ca.Exists() && t.ca.File == "" && !strings.Contains(string(t.ca.Data), "CERTIFICATE-----") {
		ca.Errorf("this holds no certificate in PEM; give it one, or remove it")
	}
	for typed := range objects(o.Get("match_typed_subject_alt_names")) {
		field := typed.Require("san_type")
		kind := model.NameKind(ordinal(field, "SAN_TYPE_UNSPECIFIED EMAIL DNS URI IP_ADDRESS OTHER_NAME"))
		if kind > model.IPName {
			field.Errorf("OTHER_NAME is not supported: shunt checks DNS, URI, IP and email names")
		}
		refuse(typed, admits, "oid")
		t.names = append(t.names, model.NameMatch{Of: kind, StringMatch: readStringMatch(typed.Require("matcher"))})
	}
	untyped := func(v doc.Value) model.NameMatch { return model.NameMatch{StringMatch: readStringMatch(v)} }
	if older := each(o.Get("match_subject_alt_names"), untyped); len(t.names) == 0 {
		t.names = older
	}
	return t
}

func readKeyHash(v doc.Value) (hash [sha256.Size]byte) {
	data := decodeBytes(v)
	if copy(hash[:], data); len(data) != len(hash) {
		v.Invalid("a SHA-256 hash in base64")
	}
	return hash
}

// over returns the trust with a secret's added, as a message is merged.
func (t trust) over(secret *trust) trust {
	pick := func(first, second model.PEM) model.PEM {
		if first.IsZero() {
			return second
		}
		return first
	}
	return trust{
		pick(secret.ca, t.ca), pick(secret.crl, t.crl), cmp.Or(secret.systemRoots, t.systemRoots), cmp.Or(secret.acceptsAny, t.acceptsAny),
		slices.Concat(t.names, secret.names), slices.Concat(t.certificateHashes, secret.certificateHashes), slices.Concat(t.keyHashes, secret.keyHashes),
	}
}
