package envoy

import (
	"fmt"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// table is a route configuration. Each route has all that it inherits.
type table struct {
	origin       model.Origin
	hosts        []*model.VirtualHost
	internalOnly []string
}

// ID has no name: tables in different folders may share a file name.
func (*table) ID() dialect.ID { return dialect.ID{Kind: "Envoy route table"} }

// inherited is what a route takes from its virtual host and table.
type inherited struct {
	clusters                        clusterSet
	requestHeaders, responseHeaders []model.HeaderOp
	cors                            model.CORS
	limits                          []model.RateLimit
}

func readTable(v *doc.Object, clusters clusterSet) *table {
	defer v.Done()
	t := &table{origin: v.Origin()}
	for _, name := range v.Get("internal_only_headers").List() {
		t.internalOnly = append(t.internalOnly, readkit.HeaderName(name, name.Text()))
	}

	base := inherited{requestHeaders: readAddedHeaders(v.Get("request_headers_to_add"))}
	if v.Get("validate_clusters").BoolOr(true) {
		base.clusters = clusters
	}
	for _, name := range v.Get("response_headers_to_remove").List() {
		base.responseHeaders = append(base.responseHeaders, model.HeaderOp{Action: model.RemoveHeader, Name: readkit.HeaderName(name, name.Text())})
	}
	base.responseHeaders = append(base.responseHeaders, readAddedHeaders(v.Get("response_headers_to_add"))...)

	claimed := map[string]model.Origin{}
	for item := range readkit.Objects(v.Require("virtual_hosts").List()) {
		host := readVirtualHost(item, base)
		host.Domains = readDomains(item.Require("domains"), claimed)
		t.hosts = append(t.hosts, host)
	}
	return t
}

var tlsRequirements = map[string]model.TLSRequirement{"all": model.TLSForAll, "external_only": model.TLSForExternal}

func readVirtualHost(v *doc.Object, from inherited) *model.VirtualHost {
	readkit.Ignore(v, readkit.Ignored{"virtual_clusters": "requests are counted by route"})
	host := &model.VirtualHost{
		Origin: v.Origin(), Name: v.Require("name").Text(),
		RequireTLS: readkit.Choice(v.Get("require_ssl"), tlsRequirements, model.TLSOptional),
	}
	from.requestHeaders = slices.Concat(readAddedHeaders(v.Get("request_headers_to_add")), from.requestHeaders)
	from.limits = readRateLimits(v.Get("rate_limits"))
	cors := v.Get("cors").Object()
	if enabled := cors.Get("enabled"); !enabled.BoolOr(true) {
		enabled.Warnf("enabled has no effect on a virtual host; set it on routes")
	}
	from.cors = readCORS(cors, model.CORS{})
	for i, item := range v.Require("routes").List() {
		route := readRoute(item.Object(), from)
		route.Name = fmt.Sprintf("%s[%d]", host.Name, i)
		host.Routes = append(host.Routes, route)
	}
	return host
}

func readDomains(v doc.Value, claimed map[string]model.Origin) []string {
	var domains []string
	for _, item := range readkit.AtLeastOne(v) {
		domain := strings.ToLower(item.Name())
		if earlier, taken := claimed[domain]; taken && domain != "" {
			item.Errorf("the domain %q is also listed at %s; a domain belongs to one virtual host", item.Text(), earlier)
		}
		if strings.LastIndexByte(domain, '*') > 0 {
			item.Warnf("a star is a wildcard only at the start of a domain, so %q matches no real host", domain)
		}
		claimed[domain] = item.Origin()
		domains = append(domains, domain)
	}
	return domains
}

func readAddedHeaders(v doc.Value) []model.HeaderOp {
	var ops []model.HeaderOp
	for item := range readkit.Objects(v.List()) {
		key, value := item.Require("key"), item.Require("value")
		if key.Exists() {
			ops = readkit.AppendHeader(ops, key.Text(), value)
		}
	}
	return ops
}

// readCORS returns the policy with the fields that v sets replaced. The caller has read enabled.
func readCORS(v *doc.Object, policy model.CORS) model.CORS {
	defer v.Done()
	if origins := readkit.Origins(v.Get("allow_origin")); len(origins) > 0 {
		policy.Origins = origins
	}
	replace := func(name string, field *string) {
		if text := readkit.HeaderValue(v.Get(name)); text != "" {
			*field = text
		}
	}
	replace("allow_methods", &policy.Methods)
	replace("allow_headers", &policy.Headers)
	replace("expose_headers", &policy.Expose)
	replace("max_age", &policy.MaxAge)
	policy.Credentials = v.Get("allow_credentials").BoolOr(policy.Credentials)
	return policy
}
