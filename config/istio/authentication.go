package istio

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const defaultKeyTimeout = 5 * time.Second

var peerModes = map[string]model.PeerMode{
	"UNSET": model.InheritMode, "DISABLE": model.PlainMode, "PERMISSIVE": model.EitherMode, "STRICT": model.MutualMode,
}

func peerMode(v doc.Value) model.PeerMode {
	o := v.Object()
	defer o.Done()
	return readkit.Choice(o.Get("mode"), peerModes, model.InheritMode)
}

func (r *reader) peerPolicy(spec *doc.Object) *model.PeerPolicy {
	p := &model.PeerPolicy{Attachment: r.attachment(spec), Mode: peerMode(spec.Get("mtls"))}
	p.Confined = len(p.Labels) > 0
	ports := spec.Get("portLevelMtls")
	for _, entry := range ports.Entries() {
		port, err := strconv.ParseUint(entry.Key(), 10, 16)
		if err != nil || port == 0 {
			entry.Errorf("%s is not a port; write the workload's own port, from 1 to 65535", doc.Quote(entry.Key()))
		}
		if p.Ports == nil {
			p.Ports = map[uint16]model.PeerMode{}
		}
		p.Ports[uint16(port)] = peerMode(entry)
	}
	if len(p.Ports) > 0 && len(p.Labels) == 0 {
		ports.Errorf("only a policy with a selector can set the mode of a port; add one")
	}
	return p
}

func (r *reader) tokenPolicy(spec *doc.Object) *model.TokenPolicy {
	p := &model.TokenPolicy{Attachment: r.attachment(spec)}
	for o := range readkit.Objects(spec.Get("jwtRules").List()) {
		rule := &model.TokenRule{
			Origin: o.Origin(), Issuer: readkit.NonEmpty(o.Get("issuer")), Audiences: doc.Each(o.Get("audiences"), readkit.NonEmpty),
			Required: o.Get("presence").Enum("OPTIONAL", "REQUIRED") == "REQUIRED", Forward: o.Get("forwardOriginalToken").Bool(),
			WordLists: [][]string{{"scope"}, {"permission"}},
		}
		rule.WordLists = append(rule.WordLists, doc.Each(o.Get("spaceDelimitedClaims"), dottedClaim)...)
		r.readKeys(o, rule)
		readTokenPlaces(o, rule)
		readTokenOutputs(o, rule)
		p.Rules = append(p.Rules, rule)
	}
	return p
}

func dottedClaim(v doc.Value) []string { return strings.Split(readkit.NonEmpty(v), ".") }

func isWebURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && doc.TemplateHint(text) == ""
}

func (r *reader) readKeys(o *doc.Object, rule *model.TokenRule) {
	source := model.KeySource{Timeout: cmp.Or(duration(o.Get("timeout")), defaultKeyTimeout), OffNode: r.opts.FromAPI}
	switch which, v := o.OneOf("jwks", "jwksUri"); {
	case which == "jwks":
		rule.Keys = v.Text()
		if _, err := model.ParseKeySet([]byte(rule.Keys)); err != nil && v.Kind() == doc.String {
			v.Errorf("this is no key set: %v", err)
		} else if v.Kind() == doc.Number || v.Kind() == doc.Bool {
			v.Invalid("the text of a JSON Web Key Set")
		}
		return
	case which == "jwksUri":
		if source.URL = v.Text(); !isWebURL(source.URL) {
			v.Invalid("a URL that starts with https:// or http://")
		}
	case isWebURL(rule.Issuer):
		source.URL, source.Discover = strings.TrimSuffix(rule.Issuer, "/")+"/.well-known/openid-configuration", true
	case rule.Issuer != "":
		o.Warnf("there is no telling where the keys are, so every token of this issuer is refused; set jwksUri or jwks")
		return
	case o.Exists():
		o.Errorf("a rule needs an issuer, a jwksUri or jwks; add one")
	}
	rule.Source = source
}

func readTokenPlaces(o *doc.Object, rule *model.TokenRule) {
	for header := range readkit.Objects(o.Get("fromHeaders").List()) {
		rule.Headers = append(rule.Headers, model.TokenHeader{Name: headerField(header.Require("name")), Prefix: header.Get("prefix").Text()})
	}
	rule.Parameters, rule.Cookies = doc.Each(o.Get("fromParams"), doc.Value.Name), doc.Each(o.Get("fromCookies"), doc.Value.Name)
	if len(rule.Headers)+len(rule.Parameters)+len(rule.Cookies) == 0 {
		rule.Headers, rule.Parameters = []model.TokenHeader{{Name: "authorization", Prefix: "Bearer "}}, []string{"access_token"}
	}
}

func headerField(v doc.Value) string {
	if !v.Exists() {
		return ""
	}
	return readkit.HeaderName(v, v.Text())
}

// framingHeaders say where a message ends or what it is for, so a token must not set them.
var framingHeaders = []string{"host", "content-length", "transfer-encoding", "connection", "upgrade", "te", "trailer", "keep-alive", "proxy-connection"}

func readTokenOutputs(o *doc.Object, rule *model.TokenRule) {
	taken := map[string]bool{}
	output := func(v doc.Value) string {
		name := headerField(v)
		if slices.Contains(framingHeaders, name) {
			v.Errorf("a token cannot set %s; choose another header", name)
		} else if taken[name] && name != "" {
			v.Errorf("the rule sets %s already; give each claim a header of its own", name)
		}
		taken[name] = true
		return name
	}
	if payload := o.Get("outputPayloadToHeader"); payload.Text() != "" {
		rule.PayloadHeader = output(payload)
	}
	for entry := range readkit.Objects(o.Get("outputClaimToHeaders").List()) {
		rule.ClaimHeaders = append(rule.ClaimHeaders, model.ClaimHeader{Name: output(entry.Require("header")), Claim: dottedClaim(entry.Require("claim"))})
	}
}

// claimHeader is how a route's match names a claim, in the place of a header.
const claimHeader = "@request.auth.claims"

// claimMatch reads such a key, which goes on as .a.b or as [a][b].
func (r *reader) claimMatch(entry doc.Value, test model.StringMatch, invert bool) model.HeaderMatch {
	rest := entry.Key()[len(claimHeader):]
	claim := bracketed(rest)
	if dotted, ok := strings.CutPrefix(rest, "."); ok {
		claim = strings.Split(dotted, ".")
	}
	if len(claim) == 0 || slices.Contains(claim, "") {
		entry.Errorf("%s names no claim; write %s.NAME or %[2]s[NAME]", doc.Quote(entry.Key()), claimHeader)
	} else if !r.opts.Identity {
		entry.Warnf("no token is checked while identity is off, so no request has this claim; set --identity, and write a RequestAuthentication")
	}
	return model.HeaderMatch{Name: claimHeader + "[" + strings.Join(claim, "][") + "]", Claim: &claim, StringMatch: test, Invert: invert}
}

// bracketed returns the names in [a][b], or nil if the text is not of that form.
func bracketed(text string) []string {
	inner, opens := strings.CutPrefix(text, "[")
	inner, closes := strings.CutSuffix(inner, "]")
	names := strings.Split(inner, "][")
	if !opens || !closes || slices.ContainsFunc(names, func(name string) bool { return name == "" || strings.ContainsAny(name, "[]") }) {
		return nil
	}
	return names
}
