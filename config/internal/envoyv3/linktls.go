package envoyv3

import (
	"slices"

	"shunt/config/model"
)

// absentSecrets is no namespace's name. A Credential that names a Secret there makes the plan refuse the traffic, and say why.
const absentSecrets = "envoy.sds"

func (s *scope) secret(ref reference) *secret {
	found := find(s, ref, func(f *file) []*secret { return f.secrets }, func(_ *file, own *secret) string { return own.name })
	if found == nil {
		return &secret{}
	}
	return found
}

// credentials returns at least one, of which the first has the CA. It reports false if the trust is in a secret that is missing.
func (s *scope) credentials(c *tlsContext) (all []model.Credential, parameters model.TLSParameters, t trust, known bool) {
	all, t, known = slices.Clone(c.certificates), c.trust, true
	for _, ref := range c.certificateSecrets {
		if found := s.secret(ref).certificate; found != nil {
			all = append(all, *found)
		} else {
			all = append(all, model.Credential{Secret: ref.name, SecretNamespace: absentSecrets})
		}
	}
	if len(all) == 0 {
		all = make([]model.Credential, 1)
	}
	if c.trustSecret.name != "" {
		if found := s.secret(c.trustSecret).trust; found != nil {
			t = t.over(found)
		} else {
			all[0].CASecret, all[0].SecretNamespace, known = c.trustSecret.name, absentSecrets, false
		}
	}
	all[0].CA, all[0].CRL = t.ca, t.crl
	if known && t.ca.IsZero() && !t.systemRoots && (len(t.names) > 0 || !t.crl.IsZero()) {
		s.Diags.Errorf(c.origin, "validation_context", "subject alternative names and a crl prove nothing without a trusted_ca; set one")
	}
	parameters = c.parameters
	parameters.CertificateHashes, parameters.KeyHashes = t.certificateHashes, t.keyHashes
	for _, m := range t.names {
		if m.Kind == model.MatchExact && m.Of != model.URIName && m.Of != model.EmailName { // A wildcard in the certificate can cover it.
			parameters.SubjectAltNames = append(parameters.SubjectAltNames, m.Value)
		} else {
			parameters.NameMatches = append(parameters.NameMatches, m)
		}
	}
	return all, parameters, t, known
}

func (s *scope) serverTLS(c *serverTLS) *model.ServerTLS {
	if c == nil {
		return nil
	}
	credentials, parameters, t, known := s.credentials(&c.tlsContext)
	settings := &model.ServerTLS{Origin: c.origin, Credentials: credentials, TLSParameters: parameters}
	pins := len(t.certificateHashes) + len(t.keyHashes)
	switch {
	case known && t.ca.IsZero() && pins == 0 && (c.requiresCertificate || len(t.names) > 0):
		s.Diags.Errorf(c.origin, "require_client_certificate", "clients cannot be verified without a validation_context that has a trusted_ca; add one")
	case c.requiresCertificate || pins+len(t.names) > 0:
		settings.ClientAuth = model.RequiredClientCertificate
	case !t.ca.IsZero():
		settings.ClientAuth = model.OptionalClientCertificate
	}
	if t.acceptsAny {
		s.Diags.Warnf(c.origin, "trust_chain_verification", "ACCEPT_UNTRUSTED has no effect on a listener: a client whose certificate does not verify is refused")
	}
	return settings
}

func (s *scope) clientTLS(c *cluster, own *clientTLS, endpoints []model.Endpoint) *model.ClientTLS {
	credentials, parameters, t, known := s.credentials(&own.tlsContext)
	settings := &model.ClientTLS{
		Origin: own.origin, Mode: model.Originate, Credential: credentials[0], TLSParameters: parameters, SNI: own.sni,
		SkipVerify: known && (t.acceptsAny || t.ca.IsZero() && !t.systemRoots), AutoSNI: c.autoSNI, VerifyName: c.verifiesHost || own.verifiesSNI,
	}
	switch {
	case c.autoSNI:
		settings.SNI = ""
	case own.sniOfEndpoint && len(endpoints) > 0:
		if slices.ContainsFunc(endpoints, func(e model.Endpoint) bool { return e.Hostname != endpoints[0].Hostname }) {
			s.Diags.Errorf(own.origin, "auto_host_sni", "shunt sends one server name to all endpoints of a cluster, and these have several; set sni")
		} else if endpoints[0].Hostname != "" {
			settings.SNI = endpoints[0].Hostname
		}
	}
	if settings.VerifyName {
		settings.SubjectAltNames, settings.NameMatches = nil, nil
	}
	if settings.SkipVerify && len(t.certificateHashes)+len(t.keyHashes) == 0 {
		s.Diags.Warnf(own.origin, "transport_socket", "the server's certificate is not verified, as in Envoy; give it a validation_context with a trusted_ca")
	}
	return settings
}
