package envoyv3

import (
	"cmp"
	"fmt"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// level is what a table, a virtual host and a route can all have.
type level struct {
	changes
	overrides []*filter
	mirrors   []mirror
}

// table is a RouteConfiguration.
type table struct {
	level
	origin       model.Origin
	name         string
	hosts        []*virtualHost
	internalOnly []string
	ignoresPort  bool
	// specificWins runs the changes to headers from the table's to the route's, and not the other way.
	specificWins bool
}

// virtualHost has a VirtualHost with no Routes.
type virtualHost struct {
	model.VirtualHost
	level
	routes         []*route
	retry          *model.Retry
	cors           *corsPolicy
	limits         []model.RateLimit
	countsAttempts bool
}

// readTable takes the default of validate_clusters.
func (r *reader) readTable(o *doc.Object, validates bool) *table {
	defer o.Done()
	o.Ignore("metadata", "max_direct_response_body_size_bytes")
	refuse(o, noServer, "vhds")
	refuse(o, misleads, "cluster_specifier_plugins vhost_header ignore_path_parameters_in_path_matching")
	before := len(r.named)
	t := &table{
		origin: o.Origin(), name: o.Get("name").Text(), level: r.readLevel(o, o),
		ignoresPort: flag(o.Get("ignore_port_in_host_matching")), specificWins: flag(o.Get("most_specific_header_mutations_wins")),
		internalOnly: each(o.Get("internal_only_headers"), func(v doc.Value) string { return readkit.HeaderName(v, v.Text()) }),
	}
	claimed := map[string]model.Origin{}
	for item := range objects(o.Get("virtual_hosts")) {
		t.hosts = append(t.hosts, r.readVirtualHost(item, claimed))
	}
	if !flagOr(o.Get("validate_clusters"), validates) {
		r.named = r.named[:before]
	}
	return t
}

// readLevel takes the message that has the mirrors, which in a route is its action.
func (r *reader) readLevel(o, action *doc.Object) level {
	return level{readChanges(o), readOverrides(o.Get("typed_per_filter_config")), each(action.Get("request_mirror_policies"), r.readMirror)}
}

func readDomain(v doc.Value, claimed map[string]model.Origin) string {
	domain := strings.ToLower(v.Name())
	if earlier, taken := claimed[domain]; taken && domain != "" {
		v.Errorf("the domain %s is also listed at %s; a domain belongs to one virtual host", doc.Quote(domain), earlier)
	}
	if stars := strings.Count(domain, "*"); stars > 1 || stars == 1 && strings.Trim(domain, "*") == domain {
		v.Warnf("a star is a wildcard only at the start or the end of a domain, so %s matches no real host", doc.Quote(domain))
	}
	claimed[domain] = v.Origin()
	return domain
}

func (r *reader) readVirtualHost(o *doc.Object, claimed map[string]model.Origin) *virtualHost {
	o.Ignore("metadata")
	inert(o, "requests are counted by route", "virtual_clusters")
	inert(o, ownLimits, "per_request_buffer_limit_bytes request_body_buffer_limit")
	inert(o, notBuilt, "include_attempt_count_in_response include_is_timeout_retry_header hedge_policy retry_policy_typed_config")
	refuse(o, "write the routes as a list", "matcher")
	requirements := [...]model.TLSRequirement{model.TLSOptional, model.TLSForExternal, model.TLSForAll}
	host := &virtualHost{
		VirtualHost: model.VirtualHost{
			Origin: o.Origin(), Name: o.Get("name").Text(), RequireTLS: requirements[ordinal(o.Get("require_tls"), "NONE EXTERNAL_ONLY ALL")],
		},
		level: r.readLevel(o, o), retry: readRetry(o.Get("retry_policy").Object()), cors: readOlderCORS(o),
		limits: readRateLimits(o.Get("rate_limits")), countsAttempts: flag(o.Get("include_request_attempt_count")),
	}
	domains := o.Require("domains")
	if host.Domains = each(domains, func(v doc.Value) string { return readDomain(v, claimed) }); len(host.Domains) > 0 {
		host.Name = cmp.Or(host.Name, host.Domains[0])
	} else if domains.Exists() {
		domains.Errorf("the list is empty; add an item")
	}
	for i, item := range o.Get("routes").Items() {
		if route := r.readRoute(item.Object()); route != nil {
			route.Name = cmp.Or(route.Name, fmt.Sprintf("%s[%d]", host.Name, i))
			host.routes = append(host.routes, route)
		}
	}
	return host
}

// readOlderCORS reads the field that typed_per_filter_config has replaced.
func readOlderCORS(o *doc.Object) *corsPolicy {
	if policy := o.Get("cors").Object(); policy.Exists() {
		return readCORS(policy)
	}
	return nil
}
