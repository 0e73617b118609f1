// Package envoyv1 holds what the Envoy and RouteRule readers share. Istio ran
// RouteRules on Envoy's v1 routes, so both have its defaults and its syntax.
package envoyv1

import (
	"time"

	"shunt/config/model"
)

const (
	// Timeout is that of a route which sets none.
	Timeout = 15 * time.Second
	// ConsecutiveFailures eject a host, unless a policy says otherwise.
	ConsecutiveFailures = 5
)

// Limits returns the default circuit breakers.
func Limits() model.Limits {
	return model.Limits{MaxConnections: 1024, MaxPending: 1024, MaxRequests: 1024, MaxRetries: 3}
}

// Outlier returns the defaults of outlier detection.
func Outlier() model.Outlier {
	return model.Outlier{
		Consecutive5xx: ConsecutiveFailures, Interval: 10 * time.Second, BaseEjection: 30 * time.Second,
		MaxEjectionPercent: 10, MinHealthPercent: 50,
	}
}

// Shadow returns a mirror of every request.
func Shadow(to model.Destination) model.Mirror {
	return model.Mirror{Destination: to, Chance: model.Chance{Percent: 100}, HostSuffix: "-shadow"}
}

// Services finds services by their names and aliases.
type Services map[string]*model.Service

// IndexServices indexes the services. A name beats an alias, and then the first wins.
func IndexServices(services []*model.Service) Services {
	index := make(Services, len(services))
	add := func(name string, service *model.Service) {
		if index[name] == nil {
			index[name] = service
		}
	}
	for _, service := range services {
		add(service.Name, service)
	}
	for _, service := range services {
		for _, alias := range service.Aliases {
			add(alias, service)
		}
	}
	return index
}

// Named returns the service that has a name or alias, or nil.
func (s Services) Named(name string) *model.Service { return s[name] }
