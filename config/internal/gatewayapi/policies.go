package gatewayapi

import (
	"cmp"
	"slices"

	"shunt/config/model"
)

// policyUse is a BackendTLSPolicy with the parents whose routes lead to its targets.
type policyUse struct {
	*policy
	ancestors []ancestor
	// These are settled at its first use. settings is nil if it is unusable.
	settings             *model.ClientTLS
	unusable, unresolved *flaw
}

type ancestor struct {
	Reference
	// passedOver is why another policy, or none, holds there.
	passedOver *flaw
}

// maxAncestors is what a status has room for.
const maxAncestors = 16

// backendTLS returns how a parent's routes encrypt what they send to a port, which may be not at all.
// With a flaw, they must send it nothing.
func (r *resolver) backendTLS(b *binding, to *reference, service *model.Service, port model.Port) (*model.ClientTLS, *flaw) {
	at := Reference{Group: "", Kind: serviceKind, Namespace: b.parent.in, Name: b.parent.Name}
	if b.site != nil {
		at = b.site.reference()
	}
	winners := map[string]*policyUse{} // By sectionName.
	for _, p := range r.policies {
		if p.id.Namespace != to.in {
			continue
		}
		if p.problem != "" && !slices.ContainsFunc(p.targets, func(t reference) bool { return t.Name != "" }) {
			winners[""] = cmp.Or(winners[""], r.use(p, at, nil)) // It could be meant for any of the namespace.
		}
		for _, target := range p.targets {
			section := target.SectionName
			switch {
			case target.Name != to.Name || !target.is("", serviceKind) && p.problem == "":
			case section != "" && !slices.ContainsFunc(service.Ports, func(port model.Port) bool { return port.Name == section }):
				r.use(p, at, target.flaw("TargetNotFound", "%s has no port named %s; correct the sectionName", to, section))
			case section != "" && section != port.Name:
			case winners[section] == nil:
				winners[section] = r.use(p, at, nil)
			case winners[section] != p:
				r.use(p, at, target.flaw(conflicted, "BackendTLSPolicy %s has the same target, and wins; keep one of them", winners[section]))
			}
		}
	}
	p := cmp.Or(winners[port.Name], winners[""])
	switch {
	case p == nil:
		return nil, nil
	case p.settings == nil:
		return nil, to.flaw("", "its BackendTLSPolicy %s is not valid", p)
	case b.site == nil || b.site.clientCertificate == nil:
		return p.settings, nil
	case b.site.unresolved != nil:
		return nil, to.flaw("", "the Gateway's client certificate is not valid")
	}
	own := *p.settings
	own.Certificate, own.Key = b.site.credential.Certificate, b.site.credential.Key
	return &own, nil
}

// use records an ancestor of a policy, and returns the policy.
func (r *resolver) use(p *policyUse, at Reference, passedOver *flaw) *policyUse {
	if len(p.ancestors) == 0 {
		*r.diags = append(*r.diags, p.remarks...)
		var roots model.PEM
		roots, p.unresolved = r.roots(p.resource, p.roots, invalidKind)
		if p.unusable = cmp.Or(p.rejection(invalid), p.unsupported); p.unusable == nil && roots.IsZero() {
			p.unusable = p.unresolved.as(noValidRoots)
		}
		if p.unusable == nil {
			p.settings = &model.ClientTLS{Origin: p.origin, Mode: model.Originate, SNI: p.hostname, VerifyName: true}
			p.settings.CA, p.settings.SubjectAltNames = roots, p.names
		}
	}
	if i := slices.IndexFunc(p.ancestors, func(a ancestor) bool { return a.Reference == at }); i >= 0 {
		p.ancestors[i].passedOver = cmp.Or(p.ancestors[i].passedOver, passedOver)
	} else {
		p.ancestors = append(p.ancestors, ancestor{at, passedOver})
	}
	return p
}

func (r *resolver) warnOfPolicies() {
	for _, p := range r.policies {
		if len(p.ancestors) == 0 && !p.fromAPI && p.problem == "" {
			r.warn(place{p.origin, "spec.targetRefs"}.flaw("", "no route has a target of this policy as a backend; for callers that no route concerns, "+
				"write a DestinationRule with tls"), "so their traffic is not encrypted")
		}
		for _, a := range p.ancestors {
			r.warn(a.passedOver, "so this policy does not apply to it")
		}
		if r.warn(p.unusable, "so routes send nothing to the targets of this BackendTLSPolicy"); p.unusable == nil {
			r.warn(p.unresolved, "so only the other roots are trusted")
		}
	}
}

func (p *policyUse) report() Status {
	s := p.status()
	for _, a := range p.ancestors[:min(len(p.ancestors), maxAncestors)] {
		s.Ancestors = append(s.Ancestors, AncestorStatus{a.Reference, Controller, []Condition{
			condition(accepted, a.passedOver, p.unusable), condition(resolvedRefs, p.unresolved),
		}})
	}
	return s
}
