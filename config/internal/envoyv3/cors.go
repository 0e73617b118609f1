package envoyv3

import (
	"cmp"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// corsPolicy is a CorsPolicy. What it does not set comes from a less specific one.
type corsPolicy struct {
	origin                           model.Origin
	origins                          []model.StringMatch
	methods, headers, expose, maxAge string
	credentials, forwards            *bool
	enabled                          bool
}

func readCORS(o *doc.Object) *corsPolicy {
	defer o.Done()
	inert(o, notBuilt, "allow_private_network_access")
	if shadow := o.Get("shadow_enabled"); chance(shadow, 0).Percent > 0 {
		inert(o, ownMetrics, "shadow_enabled")
	}
	enabled := chance(o.Get("filter_enabled"), 100)
	if enabled.RuntimeKey != "" || enabled.Percent > 0 && enabled.Percent < 100 {
		o.Get("filter_enabled").Warnf("shunt applies a CORS policy to every request, or with a default_value of 0 to none, and reads no runtime key for it")
	}
	optional := func(name string) *bool {
		if v := o.Get(name); v.Exists() {
			return new(flag(v))
		}
		return nil
	}
	return &corsPolicy{
		origin: o.Origin(), origins: each(o.Get("allow_origin_string_match"), readStringMatch), enabled: enabled.Percent > 0,
		methods: readkit.HeaderValue(o.Get("allow_methods")), headers: readkit.HeaderValue(o.Get("allow_headers")),
		expose: readkit.HeaderValue(o.Get("expose_headers")), maxAge: readkit.HeaderValue(o.Get("max_age")),
		credentials: optional("allow_credentials"), forwards: optional("forward_not_matching_preflights"),
	}
}

// mergeCORS takes each field from the first policy that sets it.
func mergeCORS(policies []*corsPolicy) *model.CORS {
	if len(policies) == 0 || !policies[0].enabled {
		return nil
	}
	merged := &model.CORS{ExposeOnResponses: true}
	var credentials, forwards *bool
	for _, p := range policies {
		if len(merged.Origins) == 0 {
			merged.Origins = p.origins
		}
		merged.Methods, merged.Headers = cmp.Or(merged.Methods, p.methods), cmp.Or(merged.Headers, p.headers)
		merged.Expose, merged.MaxAge = cmp.Or(merged.Expose, p.expose), cmp.Or(merged.MaxAge, p.maxAge)
		credentials, forwards = cmp.Or(credentials, p.credentials), cmp.Or(forwards, p.forwards)
	}
	merged.Credentials, merged.AnswerUnmatched = credentials != nil && *credentials, forwards != nil && !*forwards
	return merged
}
