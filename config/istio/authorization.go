package istio

import (
	"slices"
	"strconv"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const dryRunAnnotation = "istio.io/dry-run"

// conditionField is a field of a source or an operation. Its negation is notName.
type conditionField struct {
	name      string
	attribute model.Attribute
}

var (
	sourceFields = []conditionField{
		{"principals", model.PeerIdentity}, {"namespaces", model.PeerNamespace}, {"serviceAccounts", model.PeerAccount},
		{"trustDomains", model.PeerTrustDomain}, {"ipBlocks", model.SourceAddress}, {"remoteIpBlocks", model.ClientAddress},
		{"requestPrincipals", model.TokenPrincipal},
	}
	operationFields = []conditionField{
		{"ports", model.DestinationPort}, {"methods", model.RequestMethod}, {"hosts", model.RequestHost}, {"paths", model.RequestPath},
	}
)

func (r *reader) accessPolicy(spec, annotations *doc.Object) *model.AccessPolicy {
	p := &model.AccessPolicy{Attachment: r.attachment(spec)}
	if field := annotations.Get(dryRunAnnotation); field.Exists() {
		var err error
		if p.DryRun, err = strconv.ParseBool(field.Text()); err != nil {
			field.Invalid(`"true" or "false"`)
		}
	}
	field, rules, provider := spec.Get("action"), spec.Get("rules"), spec.Get("provider")
	action := field.Enum("ALLOW", "DENY", "AUDIT", "CUSTOM")
	switch action {
	case "DENY":
		p.Action = model.Deny
	case "AUDIT":
		p.Action = model.Audit
	case "CUSTOM":
		name := readkit.Only(spec.Require("provider"), "name").Name()
		p.Action, p.Problem = model.Deny, "shunt cannot ask the provider "+name
		field.Warnf("shunt asks no external authorizer, so all that these rules match is denied; decide with ALLOW and DENY")
	}
	if action != "CUSTOM" && provider.Exists() {
		provider.Errorf("only the action CUSTOM has a provider; remove it")
	}
	for o := range readkit.Objects(rules.List()) {
		p.Rules = append(p.Rules, r.accessRule(o, p.Action))
	}
	if p.Action == model.Deny && len(p.Rules) == 0 {
		rules.Errorf("with no rules %s never applies; add one, or write [{}] to match everything", action)
	}
	return p
}

func (r *reader) accessRule(o *doc.Object, action model.AccessAction) model.AccessRule {
	rule := model.AccessRule{Origin: o.Origin()}
	add := func(list, name string, fields []conditionField) {
		var clause model.Clause
		for _, item := range readkit.AtLeastOne(o.Get(list)) {
			clause = append(clause, r.conditions(readkit.Only(item, name).Object(), fields))
		}
		if clause != nil {
			rule.Clauses = append(rule.Clauses, clause)
		} else if o.Has(list) && !o.Get(list).Exists() {
			o.Errorf("%s has no value, and so would match everything; list a %s under it, or remove it", list, name)
		}
	}
	add("from", "source", sourceFields)
	add("to", "operation", operationFields)
	var when []model.Condition
	for entry := range readkit.Objects(o.Get("when").List()) {
		when = append(when, r.whenConditions(entry)...)
	}
	if when != nil {
		rule.Clauses = append(rule.Clauses, model.Clause{when})
	}

	narrowsTCP := func(a model.Attribute) bool { return !a.IsOfRequest() }
	if action == model.Deny && len(rule.Clauses) > 0 && !model.Tests(rule.Clauses, narrowsTCP) {
		o.Warnf("this rule has only HTTP fields, so it denies every connection that is not HTTP; add ports to it")
	}
	return rule
}

// conditions reads a source or an operation.
func (r *reader) conditions(o *doc.Object, fields []conditionField) (all []model.Condition) {
	defer o.Done()
	for _, f := range fields {
		c := model.Condition{Attribute: f.attribute}
		all = append(all, r.withValues(c, o.Get(f.name), o.Get("not"+strings.ToUpper(f.name[:1])+f.name[1:]))...)
	}
	has := func(attributes ...model.Attribute) bool {
		return slices.ContainsFunc(all, func(c model.Condition) bool { return slices.Contains(attributes, c.Attribute) })
	}
	switch {
	case o.Exists() && !slices.ContainsFunc(o.Node().Children, func(n *doc.Node) bool { return len(n.Children) > 0 || n.Scalar() != "" }):
		o.Errorf("this %s has no condition, and so would match everything; add one, or remove the entry", o.Key())
	case has(model.PeerAccount) && has(model.PeerIdentity, model.PeerNamespace):
		o.Errorf("serviceAccounts cannot go with principals or namespaces; keep one or the other")
	}
	return all
}

var conditionKeys = map[string]model.Condition{
	"source.ip": {Attribute: model.SourceAddress}, "remote.ip": {Attribute: model.ClientAddress},
	"source.principal": {Attribute: model.PeerIdentity}, "source.namespace": {Attribute: model.PeerNamespace},
	"source.serviceAccount": {Attribute: model.PeerAccount}, "source.trustDomain": {Attribute: model.PeerTrustDomain},
	"destination.ip": {Attribute: model.DestinationAddress}, "destination.port": {Attribute: model.DestinationPort},
	"connection.sni":         {Attribute: model.RequestedName},
	"request.auth.principal": {Attribute: model.TokenPrincipal},
	"request.auth.audiences": {Attribute: model.TokenClaim, Claim: []string{"aud"}},
	"request.auth.presenter": {Attribute: model.TokenClaim, Claim: []string{"azp"}},
}

const headersKey, claimsKey, filtersKey = "request.headers", "request.auth.claims", "experimental.envoy.filters."

func (r *reader) whenConditions(o *doc.Object) []model.Condition {
	conditions := r.withValues(conditionOf(o.Require("key")), o.Get("values"), o.Get("notValues"))
	if len(conditions) == 0 && o.Exists() {
		o.Errorf("a condition needs values or notValues; add one of them")
	}
	return conditions
}

func conditionOf(v doc.Value) model.Condition {
	key := v.Text()
	if c, known := conditionKeys[key]; known {
		return c
	}
	base, _, _ := strings.Cut(key, "[")
	switch names := bracketed(key[len(base):]); {
	case !v.Exists():
	case base == headersKey && len(names) == 1:
		c := model.Condition{Attribute: model.RequestField, Field: strings.ToLower(names[0])}
		if !slices.Contains(pseudoHeaders, c.Field) {
			readkit.HeaderName(v, c.Field)
		}
		return c
	case base == claimsKey && names != nil:
		return model.Condition{Attribute: model.TokenClaim, Claim: names}
	case strings.HasPrefix(base, filtersKey) && names != nil:
		v.Warnf("shunt runs no Envoy filter, so this condition never holds in an ALLOW rule, and always does in any other")
	case strings.HasPrefix(key, headersKey):
		v.Invalid("%s[NAME]", headersKey)
	case strings.HasPrefix(key, claimsKey):
		v.Invalid("%s[NAME], or [OUTER][INNER] for a nested claim,", claimsKey)
	default:
		known := []string{headersKey, claimsKey}
		for name := range conditionKeys {
			known = append(known, name)
		}
		slices.Sort(known)
		hint := doc.Suggest(base, known)
		if hint == "" {
			hint = "; the keys are " + strings.Join(known, ", ")
		}
		v.Errorf("%s is no key of a condition%s", doc.Quote(key), hint)
	}
	return model.Condition{Attribute: model.Unknowable}
}
