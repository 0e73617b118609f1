package istio

import (
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const (
	securityGroup = "security.istio.io"
	gatewayGroup  = "gateway.networking.k8s.io"

	peerKind, accessKind, tokenKind = "PeerAuthentication", "AuthorizationPolicy", "RequestAuthentication"
)

var securityKinds = []string{peerKind, accessKind, tokenKind}

// securityPolicy is one of the kinds of security.istio.io. Exactly one of its policies is set.
type securityPolicy struct {
	resource
	peer   *model.PeerPolicy
	access *model.AccessPolicy
	token  *model.TokenPolicy
	// targets, if any, take the place of the selector.
	targets []target
	// standsIn says that it takes the place of a policy that has no good version.
	standsIn bool
}

// target is one of a policy's targetRefs.
type target struct {
	origin            model.Origin
	field, kind, name string
}

// isSecurity reports whether a document is one of the kinds of security.istio.io, or is meant to be.
func isSecurity(d *doc.Document) bool {
	if slices.Contains(securityKinds, d.Kind) {
		return d.Group() == "" || strings.Contains(d.Group(), "istio")
	}
	return d.Group() == securityGroup
}

func (r *reader) readSecurity(diags *model.Diagnostics) []dialect.Object {
	body := r.Body(diags)
	defer body.Done()
	if field := body.Require("apiVersion"); field.Exists() && r.APIVersion != securityGroup+"/v1" && r.APIVersion != securityGroup+"/v1beta1" {
		field.Invalid("%s/v1 or v1beta1", securityGroup)
	}
	// With no spec a policy is whole, and an AuthorizationPolicy allows nothing.
	spec := body.Get("spec").Object()
	p := &securityPolicy{resource: r.id()}
	switch r.Kind {
	case peerKind:
		p.peer = r.peerPolicy(spec)
	case accessKind:
		p.access, p.targets = r.accessPolicy(spec, body.Get("metadata").Object().Get("annotations").Object()), r.targets(spec)
	case tokenKind:
		p.token, p.targets = r.tokenPolicy(spec), r.targets(spec)
	default:
		body.Get("kind").Errorf("%s has no kind %s%s", securityGroup, doc.Quote(r.Kind), doc.Suggest(r.Kind, securityKinds))
		return nil
	}
	spec.Done()
	return []dialect.Object{p}
}

func (r *reader) id() resource {
	return resource{dialect.ID{Kind: r.Kind, Namespace: r.Namespace, Name: r.Name}}
}

func (r *reader) attachment(spec *doc.Object) model.Attachment {
	selector := spec.Get("selector").Object()
	defer selector.Done()
	labels := selector.Get("matchLabels")
	a := model.Attachment{Origin: r.Origin(), Name: r.Name, Namespace: r.Namespace, Created: r.Created, Labels: labels.Labels()}
	if _, empty := a.Labels[""]; empty || strings.Contains(a.Labels.String(), "*") {
		labels.Errorf("a selector has no wildcards and no empty keys; write the labels in full")
	}
	return a
}

var targetGroups = map[string]string{"Service": "", "ServiceEntry": group, "Gateway": gatewayGroup, "GatewayClass": gatewayGroup}

func (r *reader) targets(spec *doc.Object) (targets []target) {
	which, value := spec.OneOf("targetRefs", "targetRef", "selector")
	var items []doc.Value
	switch which {
	case "targetRefs":
		items = readkit.AtLeastOne(value)
	case "targetRef":
		items = []doc.Value{value}
	}
	for o := range readkit.Objects(items) {
		t := target{o.Origin(), o.Path(), o.Require("kind").Enum("Service", "ServiceEntry", "Gateway", "GatewayClass"), o.Require("name").Name()}
		field := o.Get("group")
		if written := field.Text(); t.kind != "" && written != targetGroups[t.kind] && (written != "core" || t.kind != "Service") {
			field.Errorf("the group of a %s is %q; write that", t.kind, targetGroups[t.kind])
		}
		if namespace := o.Get("namespace"); namespace.Text() != "" && namespace.Text() != r.Namespace {
			namespace.Errorf("a policy acts only on its own namespace; move it to %s", doc.Quote(namespace.Text()))
		}
		targets = append(targets, t)
	}
	return targets
}

// denial returns a policy that denies everything where another is attached.
func denial(at model.Attachment, problem string) *model.AccessPolicy {
	return &model.AccessPolicy{Attachment: at, Action: model.Deny, Rules: []model.AccessRule{{Origin: at.Origin}}, Problem: problem}
}

// securityLinker finds what policies name.
type securityLinker struct {
	objects map[dialect.ID]dialect.Object
	opts    dialect.Options
	cfg     *model.Config
	diags   *model.Diagnostics
}

func linkSecurity(objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) {
	if !opts.Identity {
		return
	}
	l := securityLinker{map[dialect.ID]dialect.Object{}, opts, cfg, diags}
	for _, object := range objects {
		switch object.(type) {
		case *serviceEntry, *gateway:
			l.objects[object.ID()] = object
		}
	}
	for _, object := range objects {
		if p, ok := object.(*securityPolicy); ok {
			l.add(p)
		}
	}
}

func (l securityLinker) add(p *securityPolicy) {
	switch {
	case p.peer != nil:
		l.cfg.PeerPolicies = append(l.cfg.PeerPolicies, p.peer)
	case p.access != nil:
		own := *p.access
		if p.standsIn {
			l.diags.Warnf(own.Origin, "", "no version of %s has loaded, so all traffic to what it selects is denied; correct the errors in this input", p.id)
		}
		if l.attach(&own.Attachment, p.targets, own.Action != model.Audit && !own.DryRun) {
			l.cfg.AccessPolicies = append(l.cfg.AccessPolicies, &own)
		}
	default:
		if own := *p.token; l.attach(&own.Attachment, p.targets, true) {
			l.cfg.TokenPolicies = append(l.cfg.TokenPolicies, &own)
		}
	}
}

// attach gives a policy its targets, and reports whether it applies to anything. For a target
// that shunt cannot find the traffic of, a policy that enforces something denies all that it may be about.
func (l securityLinker) attach(a *model.Attachment, targets []target, enforces bool) bool {
	bare := *a
	for _, t := range targets {
		switch object := l.objects[dialect.ID{Kind: t.kind, Namespace: a.Namespace, Name: t.name}].(type) {
		case *serviceEntry:
			for _, s := range object.services {
				a.Services = append(a.Services, s.Name)
			}
			continue
		case *gateway:
			a.Gateways = append(a.Gateways, t.name)
			continue
		}
		if t.kind == "Gateway" {
			l.cfg.Sought = append(l.cfg.Sought, dialect.GatewayNamed(a.Namespace, t.name))
		}
		switch {
		case t.kind == "Service":
			a.Services = append(a.Services, strings.ToLower(t.name+"."+a.Namespace+".svc."+l.opts.ClusterDomain))
		case t.kind == "Gateway" && slices.ContainsFunc(l.cfg.Gateways, func(g *model.Gateway) bool { return g.Namespace == a.Namespace && g.Name == t.name }):
			a.Gateways = append(a.Gateways, t.name)
		case t.kind == "ServiceEntry":
			l.diags.Warnf(t.origin, t.field, "no ServiceEntry %s/%s is loaded, so the policy does not apply to it; define it or correct the name", a.Namespace, t.name)
		case !enforces:
			l.diags.Warnf(t.origin, t.field, "shunt cannot tell what stands behind the %s %s, so the policy reports nothing there; use a selector", t.kind, t.name)
		default:
			problem, reach := "shunt cannot tell what stands behind the "+t.kind+" "+t.name, "its namespace"
			if bare.Confined = t.kind == "Gateway"; !bare.Confined {
				reach += ", or from the root namespace to the whole mesh"
			}
			l.diags.Warnf(t.origin, t.field, "%s, so the policy denies all traffic to %s; use a selector, or name a Service or a Gateway that shunt opens", problem, reach)
			l.cfg.AccessPolicies = append(l.cfg.AccessPolicies, denial(bare, problem))
		}
	}
	return len(targets) == 0 || len(a.Services)+len(a.Gateways) > 0
}
