package routerule

import (
	"cmp"
	"math"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// policy is a DestinationPolicy.
type policy struct {
	meta
	target  serviceRef
	source  *serviceRef
	traffic model.TrafficPolicy
}

var algorithms = map[string]model.Algorithm{
	"ROUND_ROBIN": model.RoundRobin, "LEAST_CONN": model.LeastRequest, "RANDOM": model.Random,
}

func (r reader) policy(v *doc.Object) *policy {
	defer v.Done()
	readkit.Ignore(v, customPolicy)
	p := &policy{meta: r.meta, target: r.service(v.Require("destination").Object()), source: r.optionalService(v.Get("source"))}
	balancing := v.Get("loadBalancing").Object()
	defer balancing.Done()
	readkit.Ignore(balancing, customPolicy)
	p.traffic.Balancer = &model.Balancer{
		Algorithm: readkit.Choice(balancing.Get("name"), algorithms, model.RoundRobin),
		Locality:  &model.LocalityPolicy{Disabled: true},
	}
	if breaker := simplePolicy(v.Get("circuitBreaker").Object(), "simpleCb"); breaker.Exists() {
		p.traffic.Pool, p.traffic.Outlier = readBreaker(breaker)
	}
	return p
}

// readBreaker reads a simpleCb, in which 0 stands for Envoy's default.
func readBreaker(v *doc.Object) (*model.Pool, *model.Outlier) {
	defer v.Done()
	pool, outlier := model.Pool{Limits: readkit.Limits()}, readkit.Outlier()
	read := func(name string, most int64, field *uint32) {
		*field = cmp.Or(uint32(v.Get(name).Int(0, most)), *field)
	}
	read("maxConnections", math.MaxInt32, &pool.MaxConnections)
	read("httpMaxPendingRequests", math.MaxInt32, &pool.MaxPending)
	read("httpMaxRequests", math.MaxInt32, &pool.MaxRequests)
	read("httpMaxRetries", math.MaxInt32, &pool.MaxRetries)
	read("httpMaxRequestsPerConnection", math.MaxInt32, &pool.MaxRequestsPerConnection)
	read("httpConsecutiveErrors", math.MaxInt32, &outlier.Consecutive5xx)
	read("httpMaxEjectionPercent", 100, &outlier.MaxEjectionPercent)
	outlier.Interval = readDuration(v.Get("httpDetectionInterval"), outlier.Interval)
	outlier.BaseEjection = readDuration(v.Get("sleepWindow"), outlier.BaseEjection)
	return &pool, &outlier
}
