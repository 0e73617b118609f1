package consul

import (
	"cmp"
	"regexp"
	"strings"

	"shunt/config/model"
)

// maxRingSize is Envoy's limit on a hash ring.
const maxRingSize = 8 << 20

var subsetName = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]*[a-z0-9])?$`)

var algorithms = map[string]model.Algorithm{
	"round_robin": model.RoundRobin, "random": model.Random, "least_request": model.LeastRequest,
	"ring_hash": model.RingHash, "maglev": model.Maglev,
}

var hashSources = map[string]model.HashSource{
	"header": model.HashHeader, "cookie": model.HashCookie, "query_parameter": model.HashQuery,
}

func readResolver(e entry, b *block) *resolver {
	r := &resolver{entry: e, subsets: map[string]subset{}, failover: map[string][]reference{}}
	for _, m := range b.get("Subsets").members() {
		if !subsetName.MatchString(m.Key()) || len(m.Key()) > 63 {
			m.Errorf("a subset's name takes up to 63 lower-case letters, digits and inner dashes, and %q does not fit", m.Key())
		}
		r.subsets[m.Key()] = readSubset(m.block())
	}
	defaultSubset := b.get("DefaultSubset")
	r.defaultSubset = defaultSubset.Text()
	r.needSubset(defaultSubset, r.defaultSubset)

	redirect, failover := b.get("Redirect"), b.get("Failover")
	if redirect.Exists() {
		r.redirect = r.readRedirect(redirect.block())
	}
	for _, m := range failover.members() {
		if m.Key() == "" {
			m.refusedByConsul(`name a subset, or write "*"`)
		} else if m.Key() != "*" {
			r.needSubset(m, m.Key())
		}
		r.failover[m.Key()] = r.readFailover(m.block())
	}
	if redirect.Exists() && len(r.failover) > 0 {
		failover.Errorf("%s and %s cannot both be set; give the failover to the resolver of the redirect's target", redirect.Key(), failover.Key())
	}

	connect := b.get("ConnectTimeout")
	if r.connectTimeout = connect.duration(); r.connectTimeout < 0 {
		connect.Errorf("%s is negative", r.connectTimeout)
	}
	request := b.get("RequestTimeout")
	if r.requestTimeout = request.duration(); r.requestTimeout < 0 {
		request.refusedByConsul("only a router's timeout can be negative")
	}
	r.balancer = readBalancer(b.get("LoadBalancer").block())
	b.ignore(notImplemented, "PrioritizeByLocality")
	return r
}

func readSubset(b *block) subset {
	defer b.close()
	return subset{filter: readFilter(b.get("Filter")), onlyPassing: b.get("OnlyPassing").flag()}
}

func (r *resolver) needSubset(at value, name string) {
	if name != "" && !r.defines(name) {
		at.Errorf("Subsets has no %q; define it or correct the name", name)
	}
}

// checkTarget refuses a reference to a subset of the resolver's own service that it does not define.
func (r *resolver) checkTarget(b *block, to reference) {
	if (target{serviceName: r.service}).follow(to).serviceName == r.service && to.peer == "" {
		r.needSubset(b.get("ServiceSubset"), to.subset)
	}
}

// readTarget reads a reference that may lead to another datacenter or peer.
func (r *resolver) readTarget(b *block) reference {
	to, peer := readReference(b), b.get("Peer")
	to.datacenter, to.peer = b.get("Datacenter").identifier(), peer.identifier()
	if to.peer != "" && to.subset+to.datacenter+to.partition != "" {
		peer.reject("this cannot go with ServiceSubset, Datacenter or Partition")
	}
	if to.datacenter != "" && cmp.Or(to.partition, r.service.partition) != defaultScope {
		b.get("Datacenter").refusedByConsul("only the default partition spans datacenters")
	}
	r.checkTarget(b, to)
	return to
}

func (r *resolver) readRedirect(b *block) *reference {
	defer b.close()
	to := r.readTarget(b)
	b.ignore(notImplemented, "SamenessGroup")
	switch {
	case !b.isSet():
		b.Errorf("this is empty; name a Service or a Datacenter")
	case to.name == "" && to.subset+to.namespace+to.partition+to.peer != "" && !b.accepted:
		b.Errorf("a ServiceSubset, Namespace, Partition or Peer here needs a Service")
	}
	return &to
}

func (r *resolver) readFailover(b *block) []reference {
	defer b.close()
	to, datacenters, targets := readReference(b), b.get("Datacenters").items(), b.get("Targets")
	r.checkTarget(b, to)
	b.ignore(notImplemented, "SamenessGroup")
	policy := b.get("Policy").block()
	if policy.get("Mode").word("sequential", "order-by-locality") == "order-by-locality" {
		policy.Warnf("this has no effect: targets are tried in the order written")
	}
	policy.ignore(notImplemented, "Regions")
	policy.close()
	if !b.isSet() && len(targets.items()) == 0 {
		b.Errorf("this is empty; set Service, ServiceSubset, Namespace, Datacenters or Targets")
	}
	var references []reference
	for _, item := range targets.items() {
		fields := item.block()
		references = append(references, r.readTarget(fields))
		fields.close()
	}
	if len(references) > 0 && (to.name+to.subset != "" || len(datacenters) > 0) {
		targets.reject("this cannot go with Service, ServiceSubset or Datacenters; move them into the targets")
	} else if len(references) > 0 && to.namespace != "" {
		b.get("Namespace").Warnf("this has no effect beside Targets; move it into them")
	}
	for _, item := range datacenters {
		if to.place, to.datacenter = item.place(), item.identifier(); to.datacenter == "" {
			item.Errorf("a datacenter's name cannot be empty")
		}
		references = append(references, to)
	}
	if len(references) == 0 {
		references = append(references, to)
	}
	return references
}

// readBalancer returns nil if no policy is chosen.
func readBalancer(b *block) *model.Balancer {
	defer b.close()
	policy := b.get("Policy")
	balancer := &model.Balancer{Algorithm: algorithms[policy.exact(policy.word(sortedKeys(algorithms)...))]}
	only := func(name, policies string, chosen bool) value {
		v := b.get(name)
		if v.isSet() && !chosen {
			v.reject("this needs the Policy %s", policies)
		} else if !chosen && len(v.items()) > 0 {
			v.refusedByConsul("even when empty, it needs the Policy %s", policies)
		}
		return v
	}
	ring := only("RingHashConfig", "ring_hash", balancer.Algorithm == model.RingHash).block()
	balancer.MinRingSize = uint64(ring.get("MinimumRingSize").Int(0, maxRingSize))
	balancer.MaxRingSize = uint64(ring.get("MaximumRingSize").Int(0, maxRingSize))
	if balancer.MaxRingSize != 0 && balancer.MinRingSize > balancer.MaxRingSize {
		ring.Errorf("MinimumRingSize is above MaximumRingSize")
	}
	ring.close()
	least := only("LeastRequestConfig", "least_request", balancer.Algorithm == model.LeastRequest).block()
	balancer.Choices = least.get("ChoiceCount").Uint32()
	least.close()
	hashes := balancer.Algorithm == model.RingHash || balancer.Algorithm == model.Maglev
	for _, item := range only("HashPolicies", "ring_hash or maglev", hashes).items() {
		balancer.Hash = append(balancer.Hash, readHashKey(item.block()))
	}
	if balancer.Algorithm == model.DefaultAlgorithm {
		return nil
	}
	return balancer
}

func readHashKey(b *block) model.HashKey {
	defer b.close()
	field := b.get("Field")
	source := field.exact(field.word(sortedKeys(hashSources)...))
	key := model.HashKey{Source: hashSources[source], Name: b.get("FieldValue").Text(), Terminal: b.get("Terminal").flag()}
	switch bySource := b.get("SourceIP").flag(); {
	case bySource && (field.isSet() || key.Name != ""):
		b.Errorf("SourceIP cannot go with Field or FieldValue; give each a policy of its own")
	case bySource:
		key.Source = model.HashSourceAddress
	case !field.isSet() || key.Name == "":
		b.Errorf("set both Field and FieldValue, or SourceIP")
	case key.Source == model.HashHeader:
		key.Name = strings.ToLower(key.Name)
	}

	cookie := b.get("CookieConfig").block()
	defer cookie.close()
	session, ttl, path := cookie.get("Session").flag(), cookie.get("TTL").duration(), cookie.get("Path").Text()
	switch {
	case cookie.isSet() && key.Source != model.HashCookie:
		cookie.Errorf(`this needs the Field "cookie"`)
	case cookie.Exists() && key.Source != model.HashCookie:
		cookie.refusedByConsul(`even when empty, it needs the Field "cookie"`)
	case session && ttl != 0 || ttl < 0:
		cookie.Errorf("set either Session or a TTL above 0")
	case !session && ttl == 0: // Only a cookie that the caller has is hashed.
	case strings.ContainsFunc(key.Name+path, func(c rune) bool { return c <= ' ' || c >= 0x7f || c == ';' }):
		cookie.Errorf("a cookie's name and path cannot have a space, a semicolon or a control character")
	default:
		key.SetCookie = &model.Cookie{TTL: ttl, Path: path}
	}
	return key
}
