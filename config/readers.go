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

// reader is the functions of package dialect.
type reader struct {
	claims func(*doc.Document) bool
	read   func(*doc.Document, dialect.Options, *model.Diagnostics) []dialect.Object
	link   func([]dialect.Object, dialect.Options, *model.Config, *model.Diagnostics)
	// ties is nil if all the objects are one group.
	ties func(dialect.Object, dialect.Options) dialect.Ties
	// makesUp says that its services and route sets are not each written in one place, and so are ordered by name.
	makesUp bool
}

var readers = [readerCount]reader{
	kubeReader:      {claims: kube.Claims, read: kube.Read}, // The store keeps its index, and links through that.
	gatewayReader:   {claims: gatewayapi.Claims, read: gatewayapi.Read, link: gatewayapi.Link, ties: gatewayapi.Ties},
	istioReader:     {claims: istio.Claims, read: istio.Read, link: istio.Link, ties: istio.Ties},
	routeRuleReader: {claims: routerule.Claims, read: routerule.Read, link: routerule.Link},
	consulReader:    {claims: consul.Claims, read: consul.Read, link: consul.Link, ties: consul.Ties, makesUp: true},
	envoyReader:     {claims: envoy.Claims, read: envoy.Read, link: envoy.Link, makesUp: true},
	envoyV3Reader:   {claims: envoyv3.Claims, read: envoyv3.Read, link: envoyv3.Link, makesUp: true},
	nativeReader:    {claims: native.Claims, read: native.Read, link: native.Link},
}

func parse(input Input, diags *model.Diagnostics) []*doc.Document {
	if consul.IsHCL(input.Name, input.Data) {
		return consul.ParseHCL(input.Name, input.Data, diags)
	}
	return doc.Parse(input.Name, input.Data, diags)
}
