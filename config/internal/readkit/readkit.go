// Package readkit holds what the readers share of Envoy, for which most dialects were written:
// its defaults, its syntax for values, and the linking of its clusters and route tables.
package readkit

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
type Services struct {
	cfg    *model.Config
	byName map[string]*model.Service
}

// IndexServices indexes the services that a model has so far. A name beats an alias, and then the first wins.
func IndexServices(cfg *model.Config) Services {
	index := make(map[string]*model.Service, len(cfg.Services))
	add := func(name string, service *model.Service) {
		if index[name] == nil {
			index[name] = service
		}
	}
	for _, service := range cfg.Services {
		add(service.Name, service)
	}
	for _, service := range cfg.Services {
		for _, alias := range service.Aliases {
			add(alias, service)
		}
	}
	return Services{cfg, index}
}

// All returns every service, by each of its names.
func (s Services) All() map[string]*model.Service {
	s.cfg.Sought = append(s.cfg.Sought, "*")
	return s.byName
}

// Named returns the service that has a name or alias, or nil.
func (s Services) Named(name string) *model.Service {
	s.cfg.Sought = append(s.cfg.Sought, name)
	return s.byName[name]
}
