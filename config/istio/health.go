package istio

import (
	"math"
	"slices"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// checkAnnotation gives a ServiceEntry a health check, in the shape of a WorkloadGroup's probe.
const checkAnnotation = "shunt/health-check"

// health reads the annotation. Its text is a document of its own, whose mistakes are reported at the annotation.
func (r *reader) health(annotation doc.Value, s *model.Service) *model.Health {
	if !annotation.Exists() {
		return nil
	}
	var own model.Diagnostics
	var check model.HealthCheck
	if documents := doc.Parse(checkAnnotation, []byte(annotation.Text()), &own); len(documents) == 1 {
		check = readProbe(documents[0].Value(&own).Object())
	} else if !own.HasErrors() {
		annotation.Errorf(`write one probe, as in "httpGet: {path: /healthz}"`)
	}
	for _, d := range own {
		annotation.Errorf("%s", strings.TrimPrefix(d.Field+": "+d.Message, ": "))
	}
	switch {
	case s.Passthrough:
		annotation.Warnf("with a resolution of NONE there are no endpoints to check; set it to STATIC or DNS")
	case check.Port == 0 && slices.ContainsFunc(s.Ports, func(p model.Port) bool { return p.Transport == model.UDP }):
		annotation.Errorf("a check cannot be sent to a UDP port; give the probe a TCP port")
	}
	check.Origin = annotation.Origin()
	return &model.Health{Checks: []model.HealthCheck{check}, OffNode: r.opts.FromAPI}
}

// readProbe reads an istio.networking.v1alpha3.ReadinessProbe, in which 0 stands for the default.
func readProbe(o *doc.Object) model.HealthCheck {
	defer o.Done()
	number := func(name string, otherwise int64) int64 {
		if n := o.Get(name).Int(0, math.MaxInt32); n > 0 {
			return n
		}
		return otherwise
	}
	seconds := func(name string, otherwise int64) time.Duration {
		return time.Duration(number(name, otherwise)) * time.Second
	}
	check := model.HealthCheck{
		InitialDelay: seconds("initialDelaySeconds", 0), Timeout: seconds("timeoutSeconds", 1), Interval: seconds("periodSeconds", 10),
		HealthyThreshold: uint32(number("successThreshold", 1)), UnhealthyThreshold: uint32(number("failureThreshold", 3)), Patient: true,
	}
	kind, field := o.OneOf("httpGet", "tcpSocket", "grpc", "exec")
	switch kind {
	case "":
		o.Errorf("a probe needs one of httpGet, tcpSocket and grpc")
		return check
	case "exec":
		field.Errorf("shunt runs no commands; use httpGet, tcpSocket or grpc")
		return check
	}
	action := field.Object()
	defer action.Done()
	if check.Port = optionalPort(action.Get("port")); check.Port != 0 {
		check.TLS = &model.ClientTLS{} // A port of its own owes nothing to the destination's TLS.
	}
	if kind == "grpc" {
		check.Kind, check.Service = model.CheckGRPC, action.Get("service").Text()
		return check
	}
	if host := action.Get("host"); host.Exists() {
		host.Errorf("each endpoint is checked at its own address; for the Host header, use httpHeaders")
	}
	if kind == "httpGet" {
		readHTTPGet(action, &check)
	}
	return check
}

func readHTTPGet(o *doc.Object, check *model.HealthCheck) {
	check.Kind, check.Expected = model.CheckHTTP, []model.StatusRange{{First: 200, Last: 399}}
	check.Path = readkit.CheckPath(o.Get("path"))
	switch o.Get("scheme").Enum("HTTP", "HTTPS") {
	case "HTTP":
		check.TLS = &model.ClientTLS{}
	case "HTTPS": // As for a kubelet, the certificate has no say in an endpoint's health.
		check.TLS = &model.ClientTLS{Mode: model.Originate, SkipVerify: true, AutoSNI: true}
	}
	given := map[string]bool{}
	for header := range readkit.Objects(o.Get("httpHeaders").List()) {
		field := header.Require("name")
		name := readkit.HeaderName(field, field.Text())
		if name == "host" {
			check.Host = readkit.Authority(header.Get("value"))
			continue
		}
		op := model.HeaderOp{Action: model.SetHeader, Name: name, Value: model.LiteralTemplate(readkit.HeaderValue(header.Get("value")))}
		if given[name] {
			op.Action = model.AddHeader
		}
		given[name], check.Headers = true, append(check.Headers, op)
	}
}
