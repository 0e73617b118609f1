package gatewayapi

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// resolver decides what the objects mean together.
type resolver struct {
	opts  dialect.Options
	cfg   *model.Config
	diags *model.Diagnostics
	said  map[model.Diagnostic]bool

	objects map[dialect.ID]dialect.Object
	// The lists have the one that wins a conflict first.
	classes  []*class
	routes   []*route
	policies []*policyUse
	grants   map[string][]*grant
	// sites are the Gateways that are shunt's.
	sites  []*site
	siteOf map[dialect.ID]*site

	// services and secrets are filled when first needed.
	services, secrets map[model.ObjectName]int

	bindings map[*route][]*binding
	claims   []*portClaim
	claimOf  map[claimKey]*portClaim
}

// binding is a route at one of its parents.
type binding struct {
	*route
	parent reference
	// site is nil for a Service.
	site *site
	// terminated says that its listener has taken the TLS off.
	terminated bool
	// refused and unresolved are what its two conditions say.
	refused, unresolved *flaw
	// requests or streams are its rules, with their backends as this parent reaches them.
	requests []candidate
	stream   *model.StreamRoute
}

// Link adds the objects to the model, and warns of every condition that does not hold.
func Link(objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) {
	resolve(objects, opts, cfg, diags)
}

// Statuses returns those of the routes, of the policies, and of shunt's classes and Gateways. The objects may have errors.
// The model has the Services and Secrets, and any RouteSets that may beat the routes.
func Statuses(objects []dialect.Object, opts dialect.Options, cfg *model.Config) (all []Status) {
	r := resolve(objects, opts, cfg, new(model.Diagnostics))
	for _, c := range r.classes {
		s := c.status()
		s.Conditions = []Condition{condition(accepted, c.flaw())}
		all = append(all, s)
	}
	for _, s := range r.sites {
		all = append(all, s.report())
	}
	for _, x := range r.routes {
		s := x.status()
		for _, b := range r.bindings[x] {
			s.Parents = append(s.Parents, ParentStatus{b.parent.Reference, Controller, []Condition{condition(accepted, b.refused), condition(resolvedRefs, b.unresolved)}})
		}
		all = append(all, s)
	}
	for _, p := range r.policies {
		all = append(all, p.report())
	}
	return all
}

func resolve(objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) *resolver {
	r := &resolver{
		opts: opts, cfg: cfg, diags: diags, said: map[model.Diagnostic]bool{}, objects: map[dialect.ID]dialect.Object{}, grants: map[string][]*grant{},
		siteOf: map[dialect.ID]*site{}, bindings: map[*route][]*binding{}, claimOf: map[claimKey]*portClaim{},
	}
	var gateways []*gateway
	for _, object := range objects {
		switch r.objects[object.ID()] = object; o := object.(type) {
		case *class:
			if o.controller == Controller {
				r.classes = append(r.classes, o)
			}
		case *gateway:
			gateways = append(gateways, o)
		case *route:
			r.routes = append(r.routes, o)
		case *policy:
			r.policies = append(r.policies, &policyUse{policy: o})
		case *grant:
			if o.problem == "" {
				r.grants[o.id.Namespace] = append(r.grants[o.id.Namespace], o)
			}
		}
	}
	slices.SortFunc(gateways, func(a, b *gateway) int { return a.compare(b.resource) })
	slices.SortFunc(r.routes, func(a, b *route) int { return a.compare(b.resource) })
	slices.SortFunc(r.policies, func(a, b *policyUse) int { return a.compare(b.resource) })

	r.findSites(gateways)
	r.assignAddresses()
	r.checkListeners()
	for _, x := range r.routes {
		r.bind(x)
	}
	r.settleClaims()
	for _, s := range r.sites {
		cfg.Gateways = append(cfg.Gateways, r.open(s))
	}
	r.warnOfRoutes()
	r.warnOfPolicies()
	return r
}

func (c *class) flaw() *flaw { return cmp.Or(c.rejection(invalid), c.parameters) }

// bind attaches a route to those of its parents that are shunt's. Those of others are only worth a word in a file.
func (r *resolver) bind(x *route) {
	parents := x.parents
	for _, s := range r.sites {
		named := func(ref reference) bool {
			return ref.is(Group, gatewayKind) && ref.in == s.id.Namespace && ref.Name == s.id.Name
		}
		if x.toDefaults && s.isDefault && !slices.ContainsFunc(x.parents, named) {
			parents = append(slices.Clip(parents), reference{place{x.origin, "spec.useDefaultGateways"}, s.reference(), s.id.Namespace})
		}
	}
	if len(parents) == 0 && !x.fromAPI {
		r.warn(place{x.origin, "spec.parentRefs"}.flaw("", "the route has no parent"), "so it does nothing; name a Service or a Gateway")
	}
	for _, parent := range parents {
		b := &binding{route: x, parent: parent, refused: x.rejection(unsupportedValue)}
		id := dialect.ID{Kind: gatewayKind, Namespace: parent.in, Name: parent.Name}
		switch isGateway := parent.is(Group, gatewayKind); {
		case parent.is("", serviceKind):
			r.bindings[x] = append(r.bindings[x], b)
			r.bindToService(b)
		case isGateway && r.siteOf[id] != nil:
			r.bindings[x], b.site = append(r.bindings[x], b), r.siteOf[id]
			r.bindToGateway(b)
		case parent.Kind == serviceKind:
			r.warn(parent.flaw("", "a Service is not of the group %s", parent.Group), `so this parent is passed over; write group: ""`)
		case x.fromAPI:
		case isGateway && r.objects[id] == nil:
			r.warn(parent.flaw("", "no %s is loaded", &parent), "so the route does not apply there; define it or correct the name")
		default:
			r.warn(parent.flaw("", "%s is neither a Service nor a Gateway of shunt's class", &parent), "so the route does not apply there")
		}
	}
}

func (r *resolver) warnOfRoutes() {
	for _, x := range r.routes {
		if len(r.bindings[x]) > 0 {
			*r.diags = append(*r.diags, x.remarks...)
		}
		for _, b := range r.bindings[x] {
			r.warn(b.refused, "so the route does not apply there")
		}
	}
}

// warn reports a flaw once, with what comes of it. It may be nil.
func (r *resolver) warn(f *flaw, consequence string) {
	if f == nil {
		return
	}
	message := f.message
	if cause, remedy, found := strings.Cut(message, "; "); found {
		message = cause + ", " + consequence + "; " + remedy
	} else {
		message += ", " + consequence
	}
	if d := (model.Diagnostic{Severity: model.Warning, Origin: f.origin, Field: f.field, Message: message}); !r.said[d] {
		r.said[d], *r.diags = true, append(*r.diags, d)
	}
}

// permits returns the flaw of a reference to another namespace that no ReferenceGrant there allows.
func (r *resolver) permits(from *resource, ref *reference) *flaw {
	grants := func(g *grant) bool {
		return slices.Contains(g.from, Reference{Group: Group, Kind: from.id.Kind, Namespace: from.id.Namespace}) &&
			slices.ContainsFunc(g.to, func(to Reference) bool {
				return to.Group == "" && to.Kind == ref.Kind && cmp.Or(to.Name, ref.Name) == ref.Name
			})
	}
	if ref.in == from.id.Namespace || slices.ContainsFunc(r.grants[ref.in], grants) {
		return nil
	}
	return ref.flaw(refNotPermitted, "no ReferenceGrant lets a %s in %s use %s; add one in %s", from.id.Kind, from.id.Namespace, ref, ref.in)
}

// service returns the one that a reference names, or nil.
func (r *resolver) service(ref *reference) *model.Service {
	if r.services == nil {
		r.services = map[model.ObjectName]int{}
		for i, s := range slices.Backward(r.cfg.Services) {
			r.services[model.ObjectName{Namespace: s.Namespace, Name: s.Name}] = i
		}
	}
	host := r.hostOf(ref)
	r.cfg.Sought = append(r.cfg.Sought, host)
	if i, ok := r.services[model.ObjectName{Namespace: ref.in, Name: host}]; ok {
		return r.cfg.Services[i]
	}
	return nil
}

func (r *resolver) hostOf(ref *reference) string {
	return strings.ToLower(ref.Name + "." + ref.in + ".svc." + r.opts.ClusterDomain)
}

// namespaceLabels has the label that every namespace has, whether or not it is loaded.
func (r *resolver) namespaceLabels(name string) model.Labels {
	labels := model.Labels{}
	if n, ok := r.objects[dialect.ID{Kind: namespaceKind, Name: name}].(*namespace); ok {
		maps.Copy(labels, n.labels)
	}
	labels["kubernetes.io/metadata.name"] = name
	return labels
}
