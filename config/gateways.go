package config

import (
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/gatewayapi"
	"shunt/config/istio"
	"shunt/config/kube"
	"shunt/config/model"
)

// GatewayController is the controllerName of the GatewayClasses that are shunt's.
const GatewayController = gatewayapi.Controller

// The status of an object of Gateway API, and its parts.
type (
	GatewayStatus    = gatewayapi.Status
	GatewayCondition = gatewayapi.Condition
	GatewayAddress   = gatewayapi.Address
	GatewayReference = gatewayapi.Reference
	ListenerStatus   = gatewayapi.ListenerStatus
	ParentStatus     = gatewayapi.ParentStatus
	AncestorStatus   = gatewayapi.AncestorStatus
)

// isForeign reports whether an object is for another controller of Gateway API.
func (s *Store) isForeign(o *object) bool {
	return gatewayapi.IsForeign(o.Object, func(id dialect.ID) dialect.Object {
		if first := s.owners[objectKey{gatewayReader, id}]; first != nil {
			return first.Object
		}
		return nil
	})
}

// isForOthers reports whether an input is one such object, and was no more in its last good version. Its errors are then not shunt's to report.
func (s *Store) isForOthers(u *unit) bool {
	isOurs := func(o *object) bool { return !s.isForeign(o) }
	return len(u.latest.objects) == 1 && !isOurs(u.latest.objects[0]) && (u.good == nil || !slices.ContainsFunc(u.good.objects, isOurs))
}

// GatewayStatuses returns the status of each route and BackendTLSPolicy among some inputs, and of shunt's classes and Gateways.
// The inputs also have the Services, Secrets, ConfigMaps and Namespaces that those name, and the VirtualServices that may beat them.
// It goes by their latest versions alone, so an object with an error is not accepted, even while a store keeps an earlier one.
func GatewayStatuses(opts Options, inputs []Input) []GatewayStatus {
	var objects [readerCount][]dialect.Object
	for _, input := range inputs {
		v := read(input, opts)
		broken := v.diags.HasErrors()
		for _, o := range v.objects {
			if !broken || o.reader == gatewayReader {
				objects[o.reader] = append(objects[o.reader], o.Object)
			}
		}
	}
	cfg, shared := &model.Config{}, opts.forReaders(false)
	kube.Link(objects[kubeReader], shared, cfg)
	services := cfg.Services
	istio.Link(objects[istioReader], shared, cfg, new(model.Diagnostics))
	cfg.Services = services // A ServiceEntry is neither a parent nor a backend.
	return gatewayapi.Statuses(objects[gatewayReader], shared, cfg)
}
