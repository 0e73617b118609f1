package istio

import (
	"net/http"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

// DefaultBalancer is the proxy's algorithm where no DestinationRule chooses one.
const DefaultBalancer = model.LeastRequest

// DefaultRoute returns Istio's treatment of a request that no rule says
// anything about: no timeout, and two retries where that is safe.
func DefaultRoute() *model.HTTPRoute {
	return &model.HTTPRoute{Name: "default", GRPCTimeout: true, Retry: builtInRetry()}
}

var builtInRoute = DefaultRoute()

// DefaultRouteFor is DefaultRoute with the operator's retry policy, if there is one. It must not be changed.
func DefaultRouteFor(opts dialect.Options) *model.HTTPRoute {
	if opts.DefaultRetry == nil {
		return builtInRoute
	}
	route := DefaultRoute()
	route.Retry = *opts.DefaultRetry
	return route
}

// builtInRetry also gives a written policy the fields that it leaves out.
func builtInRetry() model.Retry {
	return model.Retry{
		Attempts:             2,
		On:                   model.RetryConnectFailure | model.RetryRefusedStream | model.RetryUnavailable | model.RetryCancelled,
		Statuses:             []int{http.StatusServiceUnavailable},
		StatusesIfIdempotent: true,
		AvoidTried:           true,
		KeepAffinity:         true,
	}
}

// PortProtocol returns what a TCP port of a Kubernetes Service carries, by its
// appProtocol if it has one, and else by its name.
func PortProtocol(appProtocol, name string, number uint16) model.Protocol {
	if appProtocol != "" {
		name = appProtocol
	}
	name = strings.ToLower(name)
	switch name {
	case "kubernetes.io/h2c":
		return model.HTTP2
	case "kubernetes.io/ws":
		return model.HTTP1
	case "kubernetes.io/wss":
		return model.Opaque
	}
	word, _, _ := strings.Cut(name, "-")
	switch word {
	case "http", "http_proxy":
		return model.HTTP1
	case "http2", "grpc":
		return model.HTTP2
	case "tls", "https":
		return model.TLS
	case "tcp", "udp", "mongo", "mysql", "redis":
		return model.Opaque
	}
	switch number {
	case 25, 53, 3306, 27017: // The server may speak first, so there is nothing to sniff.
		return model.Opaque
	}
	return model.Undeclared
}
