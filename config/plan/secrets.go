package plan

import (
	"fmt"
	"slices"

	"shunt/config/model"
)

// settleTLS leaves the cluster with TLS that can be started, with none, or refusing traffic.
func (p *Planner) settleTLS(c *Cluster, serviceNames []string) {
	settings := c.Policy.TLS
	switch {
	case !p.wantsTLS(settings, c.Transport), settings.Mode == model.MeshIdentity && p.opts.Identity:
		c.Policy.TLS = nil
	case settings.Mode == model.MeshIdentity:
		c.refuse("ISTIO_MUTUAL needs workload certificates, which shunt does not issue")
	default:
		filled := *settings
		c.Policy.TLS = &filled
		if len(filled.SubjectAltNames) == 0 && !filled.SkipVerify {
			filled.SubjectAltNames = serviceNames
		}
		err := p.fillFromSecret(&filled.Credential)
		if err == nil && filled.Secret != "" && (filled.Certificate.IsZero() || filled.Key.IsZero()) {
			err = fmt.Errorf("the Secret %s has no tls.crt and tls.key", filled.Secret)
		}
		if err != nil {
			p.warnf(settings.Origin, "%v, so the destination refuses traffic", err)
			c.refuse(err.Error())
		}
	}
}

// wantsTLS reports whether traffic with these settings may not be sent in the clear.
func (p *Planner) wantsTLS(settings *model.ClientTLS, transport model.Transport) bool {
	return settings != nil && settings.Mode != model.Plaintext && transport != model.UDP &&
		(settings.Mode != model.MeshIdentity || !p.opts.PlaintextMeshIdentity)
}

// serverTLS returns the settings with their secrets filled in, or nil if one is missing.
func (p *Planner) serverTLS(settings *model.ServerTLS) *model.ServerTLS {
	filled := *settings
	filled.Credentials = slices.Clone(settings.Credentials)
	complete := true
	for i := range filled.Credentials {
		credential := &filled.Credentials[i]
		if credential.Secret == "" && credential.CASecret == "" {
			continue
		}
		err := p.fillFromSecret(credential)
		switch {
		case err != nil:
		case credential.Certificate.IsZero() || credential.Key.IsZero():
			err = fmt.Errorf("the Secret %s has no tls.crt and tls.key", credential.Secret)
		case i == 0 && settings.ClientAuth != model.NoClientCertificate && credential.CA.IsZero():
			err = fmt.Errorf("neither the Secret %s nor %[1]s-cacert has a ca.crt to verify clients with", credential.Secret)
		}
		if err != nil {
			p.warnf(settings.Origin, "%v, so this server takes no traffic", err)
			complete = false
		}
	}
	if !complete {
		return nil
	}
	return &filled
}

// fillFromSecret reads the Secrets that a credential names. The CA may be in a second one, NAME-cacert.
func (p *Planner) fillFromSecret(c *model.Credential) error {
	if c.Secret != "" {
		if err := p.copySecret(c, c.Secret); err != nil {
			return err
		}
	}
	if c.CASecret == "" {
		return nil
	}
	trust := model.Credential{SecretNamespace: c.SecretNamespace}
	if err := p.copySecret(&trust, c.CASecret); err != nil {
		return err
	}
	if trust.CA.IsZero() {
		return fmt.Errorf("the Secret %s has no ca.crt", c.CASecret)
	}
	if c.CA = trust.CA; !trust.CRL.IsZero() {
		c.CRL = trust.CRL
	}
	return nil
}

func (p *Planner) copySecret(c *model.Credential, name string) error {
	name = c.SecretNamespace + "/" + name
	found := false
	for _, name := range []string{name + "-cacert", name} {
		p.read(about(aboutSecret, name))
		secret := p.secrets[name]
		if secret == nil {
			continue
		}
		found = true
		for field, data := range map[*model.PEM][]byte{&c.Certificate: secret.Certificate, &c.Key: secret.Key, &c.CA: secret.CA, &c.CRL: secret.CRL} {
			if len(data) > 0 {
				*field = model.PEM{Data: data}
			}
		}
	}
	if !found {
		return fmt.Errorf("no Secret %s is loaded", name)
	}
	return nil
}
