package istio

import (
	"cmp"
	"math"
	"math/big"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// Envoy's bounds on the tables of a consistent hash.
const (
	maxRingSize  = 8 << 20
	maxTableSize = 5_000_011
)

var algorithms = map[string]model.Algorithm{
	"UNSPECIFIED": model.DefaultAlgorithm, "ROUND_ROBIN": model.RoundRobin, "RANDOM": model.Random,
	"LEAST_REQUEST": model.LeastRequest, "LEAST_CONN": model.LeastRequest, "PASSTHROUGH": model.OriginalDestination,
}

func (r *reader) balancer(o *doc.Object) *model.Balancer {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	o.Unsupported("backendUtilization", "zoneAwareLbSetting")
	b := &model.Balancer{Warmup: readWarmup(o), Locality: readLocalityPolicy(o.Get("localityLbSetting").Object())}
	if which, v := o.OneOf("simple", "consistentHash"); which == "consistentHash" {
		r.consistentHash(v.Object(), b)
	} else {
		b.Algorithm = readkit.Choice(v, algorithms, model.DefaultAlgorithm)
	}
	if r.draft {
		b.Algorithm = cmp.Or(b.Algorithm, model.RoundRobin)
	}
	return b
}

func (r *reader) consistentHash(o *doc.Object, b *model.Balancer) {
	defer o.Done()
	switch which, v := readkit.ExactlyOne(o, "httpHeaderName", "httpHeader", "httpCookie", "httpQueryParameterName", "useSourceIp"); which {
	case "httpHeaderName", "httpHeader":
		r.draftSpelling = r.draftSpelling || which == "httpHeader"
		name := v.Text()
		if !strings.HasPrefix(name, ":") {
			readkit.HeaderName(v, name)
		}
		b.Hash = []model.HashKey{{Source: model.HashHeader, Name: strings.ToLower(name)}}
	case "httpCookie":
		b.Hash = []model.HashKey{readHashCookie(v.Object())}
	case "httpQueryParameterName":
		b.Hash = []model.HashKey{{Source: model.HashQuery, Name: v.Name()}}
	case "useSourceIp":
		if v.Bool() {
			b.Hash = []model.HashKey{{Source: model.HashSourceAddress}}
		}
	}

	b.Algorithm, b.MinRingSize = model.RingHash, uint64(o.Get("minimumRingSize").Int(0, maxRingSize))
	which, v := o.OneOf("ringHash", "maglev")
	table := v.Object()
	defer table.Done()
	if which != "maglev" {
		b.MinRingSize = cmp.Or(uint64(table.Get("minimumRingSize").Int(0, maxRingSize)), b.MinRingSize)
		return
	}
	size := table.Get("tableSize")
	n := size.Int(0, maxTableSize)
	if b.Algorithm, b.TableSize = model.Maglev, uint64(n); n != 0 && !big.NewInt(n).ProbablyPrime(0) {
		size.Invalid("a prime number, such as 65537,")
	}
}

func readHashCookie(o *doc.Object) model.HashKey {
	defer o.Done()
	name, ttl := o.Require("name"), o.Get("ttl")
	key := model.HashKey{Source: model.HashCookie, Name: cookieText(name)}
	if name.Exists() && (key.Name == "" || strings.ContainsAny(key.Name, "= ")) {
		name.Invalid("the name of a cookie")
	}
	cookie := &model.Cookie{TTL: ttl.Duration(), Path: cookieText(o.Get("path"))}
	for attribute := range readkit.Objects(o.Get("attributes").List()) {
		text := cookieText(attribute.Require("name"))
		if value := cookieText(attribute.Get("value")); value != "" {
			text += "=" + value
		}
		cookie.Attributes = append(cookie.Attributes, text)
	}
	if ttl.Exists() {
		key.SetCookie = cookie
	}
	return key
}

func cookieText(v doc.Value) string {
	text := readkit.HeaderValue(v)
	if strings.Contains(text, ";") {
		v.Invalid("text with no semicolon")
	}
	return text
}

func readWarmup(balancer *doc.Object) *model.Warmup {
	which, v := balancer.OneOf("warmup", "warmupDurationSecs")
	if which == "" {
		return nil
	}
	warmup := &model.Warmup{MinimumPercent: 10, Aggression: 1}
	if which == "warmupDurationSecs" {
		warmup.Duration = duration(v)
		return warmup
	}
	o := v.Object()
	defer o.Done()
	warmup.Duration = duration(o.Require("duration"))
	if v := unwrap(o.Get("minimumPercent")); v.Exists() {
		warmup.MinimumPercent = v.Float(0, 100)
	}
	if v := unwrap(o.Get("aggression")); v.Exists() {
		warmup.Aggression = v.Float(1, math.MaxInt32)
	}
	return warmup
}

func readLocalityPolicy(o *doc.Object) *model.LocalityPolicy {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	policy := &model.LocalityPolicy{Disabled: !o.Get("enabled").BoolOr(true), FailoverLabels: doc.Each(o.Get("failoverPriority"), doc.Value.Name)}
	for entry := range readkit.Objects(o.Get("distribute").List()) {
		split := model.Distribution{From: entry.Require("from").Name(), To: map[string]uint32{}}
		to, sum := entry.Require("to"), int64(0)
		for _, share := range to.Entries() {
			weight := share.Int(0, 100)
			split.To[share.Key()], sum = uint32(weight), sum+weight
		}
		if sum != 100 && to.Exists() {
			to.Errorf("the weights add up to %d; make them add up to 100", sum)
		}
		policy.Distribute = append(policy.Distribute, split)
	}
	for entry := range readkit.Objects(o.Get("failover").List()) {
		from, to := entry.Require("from").Name(), entry.Require("to").Name()
		if from == to && from != "" || strings.ContainsAny(from+to, "/*") {
			entry.Errorf("from and to must be two different regions, with no zone or wildcard")
		}
		if policy.Failover == nil {
			policy.Failover = map[string]string{}
		}
		policy.Failover[from] = cmp.Or(policy.Failover[from], to)
	}
	if len(policy.Distribute) > 0 && len(policy.Failover)+len(policy.FailoverLabels) > 0 {
		o.Errorf("distribute cannot go with failover or failoverPriority; keep one of them")
	}
	return policy
}
