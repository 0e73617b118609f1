package config

import (
	"shunt/config/consul"
	"shunt/config/envoy"
	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/internal/envoyv3"
	"shunt/config/internal/gatewayapi"
	"shunt/config/istio"
	"shunt/config/kube"
	"shunt/config/model"
	"shunt/config/native"
	"shunt/config/routerule"
)

// readerID orders the readers. Each one's link can consult what the earlier ones added to the model.
type readerID int

const (
	kubeReader readerID = iota
	gatewayReader
	istioReader
	routeRuleReader
	consulReader
	envoyReader
	envoyV3Reader
	nativeReader
	readerCount
)

// reader is the three functions of package dialect.
type reader struct {
	claims func(*doc.Document) bool
	read   func(*doc.Document, dialect.Options, *model.Diagnostics) []dialect.Object
	link   func([]dialect.Object, dialect.Options, *model.Config, *model.Diagnostics)
}

var readers = [readerCount]reader{
	kubeReader:      {kube.Claims, kube.Read, nil}, // Its Link also returns an index, so the store calls it by name.
	gatewayReader:   {gatewayapi.Claims, gatewayapi.Read, gatewayapi.Link},
	istioReader:     {istio.Claims, istio.Read, istio.Link},
	routeRuleReader: {routerule.Claims, routerule.Read, routerule.Link},
	consulReader:    {consul.Claims, consul.Read, consul.Link},
	envoyReader:     {envoy.Claims, envoy.Read, envoy.Link},
	envoyV3Reader:   {envoyv3.Claims, envoyv3.Read, envoyv3.Link},
	nativeReader:    {native.Claims, native.Read, native.Link},
}

func parse(input Input, diags *model.Diagnostics) []*doc.Document {
	if consul.IsHCL(input.Name, input.Data) {
		return consul.ParseHCL(input.Name, input.Data, diags)
	}
	return doc.Parse(input.Name, input.Data, diags)
}
