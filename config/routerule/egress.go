package routerule

import (
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// egress is an EgressRule.
type egress struct {
	meta
	// services has a definition for each port, since TLS is started on some ports alone.
	services []*model.Service
}

var egressProtocols = map[string]model.Protocol{
	"http": model.HTTP1, "https": model.HTTP1, "http2": model.HTTP2, "grpc": model.HTTP2,
	"tcp": model.Opaque, "mongo": model.Opaque, "redis": model.Opaque,
}

var egressDomain = regexp.MustCompile(`^(\*|\*?[a-z0-9_.-]+)$`)

func (r reader) egress(v *doc.Object) *egress {
	defer v.Done()
	if field := v.Get("useEgressProxy"); field.Bool() {
		field.Errorf("useEgressProxy is supported neither by Istio nor by shunt, and traffic would leave directly; remove it")
	}
	name := readkit.Only(v.Require("destination"), "service")
	route := plainRoute(r.origin, "")
	base := model.Service{
		Origin: r.origin, Name: strings.ToLower(name.Name()), Namespace: r.id.Namespace, Passthrough: true, DefaultRoute: &route,
	}
	if subnet, err := netip.ParsePrefix(base.Name); err == nil {
		base.Addresses = []netip.Prefix{subnet.Masked()}
	} else if addr, err := netip.ParseAddr(base.Name); err == nil {
		base.Addresses = []netip.Prefix{netip.PrefixFrom(addr, addr.BitLen())}
	} else if base.Name != "" && !egressDomain.MatchString(base.Name) {
		name.Errorf("%q is not a domain, a wildcard such as *.example.com, or a subnet", name.Text())
	}

	e, listed := &egress{meta: r.meta}, map[uint16]bool{}
	for item := range readkit.Objects(readkit.AtLeastOne(v.Require("ports"))) {
		service := egressPort(item, base)
		if number := service.Ports[0].Number; number != 0 && listed[number] {
			item.Get("port").Errorf("port %d is listed twice; remove one", number)
		}
		listed[service.Ports[0].Number] = true
		e.services = append(e.services, service)
	}
	return e
}

func egressPort(v *doc.Object, service model.Service) *model.Service {
	number := v.Require("port").Int(1, math.MaxUint16)
	field := v.Require("protocol")
	word := strings.ToLower(field.Name())
	protocol, known := egressProtocols[word]
	service.Ports = []model.Port{{Name: word + "-" + strconv.FormatInt(number, 10), Number: uint16(number), Protocol: protocol}}
	switch {
	case word == "":
	case !known:
		field.Errorf("%q is not a protocol; use http, https, http2, grpc, tcp, mongo or redis", field.Text())
	case protocol == model.Opaque && len(service.Addresses) == 0:
		field.Errorf("a %s connection carries no host name; make destination.service an address or a subnet", word)
	case protocol.IsHTTP() && strings.Contains(service.Name, "/"):
		field.Errorf("%s is matched by host name; make destination.service a domain, or use tcp", word)
	case word == "https":
		service.Policy.TLS = &model.ClientTLS{Origin: v.Origin(), Mode: model.Originate, AutoSNI: true, SkipVerify: true}
		field.Warnf("the server's certificate is not verified, as in Istio; a DestinationRule with tls mode SIMPLE for this host verifies it")
	}
	return &service
}
