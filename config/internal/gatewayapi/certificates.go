package gatewayapi

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// keyPair returns the certificate and key that a Gateway names, or a flaw with the reason.
func (r *resolver) keyPair(from *resource, ref *reference, reason string) (model.Credential, *flaw) {
	if !ref.is("", secretKind) {
		return model.Credential{}, ref.flaw(reason, "a certificate cannot come from a %s of the group %q; name a Secret", ref.Kind, ref.Group)
	}
	if f := r.permits(from, ref); f != nil {
		return model.Credential{}, f
	}
	if r.secrets == nil {
		r.secrets = map[model.ObjectName]int{}
		for i, s := range r.cfg.Secrets {
			r.secrets[model.ObjectName{Namespace: s.Namespace, Name: s.Name}] = i
		}
	}
	i, found := r.secrets[want(&r.cfg.Wanted.Secrets, ref)]
	if !found {
		return model.Credential{}, ref.flaw(reason, "no %s with a tls.crt is loaded; define it or correct the name", ref)
	}
	secret := r.cfg.Secrets[i]
	if _, err := tls.X509KeyPair(secret.Certificate, secret.Key); err != nil {
		return model.Credential{}, ref.flaw(reason, "the tls.crt and tls.key of %s are not a certificate and its key in PEM; replace them", ref)
	}
	return model.Credential{Certificate: model.PEM{Data: secret.Certificate, From: ref.String()}, Key: model.PEM{Data: secret.Key}}, nil
}

// roots joins those of the references that are valid, and returns the flaw of the first that is not.
func (r *resolver) roots(from *resource, refs []reference, wrongKind string) (all model.PEM, first *flaw) {
	for i := range refs {
		ref := &refs[i]
		f := r.permits(from, ref)
		if !ref.is("", configMapKind) {
			f = ref.flaw(wrongKind, "roots of trust cannot come from a %s of the group %q; name a ConfigMap", ref.Kind, ref.Group)
		}
		if f == nil {
			name := want(&r.cfg.Wanted.ConfigMaps, ref)
			b, found := r.objects[dialect.ID{Kind: configMapKind, Namespace: name.Namespace, Name: name.Name}].(*bundle)
			if found && x509.NewCertPool().AppendCertsFromPEM([]byte(b.roots)) {
				all.Data = append(append(all.Data, b.roots...), '\n')
			} else {
				f = ref.flaw("InvalidCACertificateRef", "no %s with a certificate in PEM under %s is loaded; define it or correct the name", ref, rootsKey)
			}
		}
		first = cmp.Or(first, f)
	}
	return all, first
}

// want notes that a source must deliver an object.
func want(list *[]model.ObjectName, ref *reference) model.ObjectName {
	name := model.ObjectName{Namespace: ref.in, Name: ref.Name}
	if !slices.Contains(*list, name) {
		*list = append(*list, name)
	}
	return name
}
