package istio_test

import (
	"strings"
	"testing"
	"time"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

func checked(probe string) string {
	return resource("ServiceEntry", "a, annotations: {shunt/health-check: '"+probe+"'}",
		"{hosts: [a.test], addresses: [10.96.0.1], ports: [{number: 80, name: p, protocol: TCP}], resolution: STATIC, endpoints: [{address: 10.1.0.1}]}")
}

func TestAServiceEntryAsksForChecks(t *testing.T) {
	usual := model.HealthCheck{Timeout: time.Second, Interval: 10 * time.Second, HealthyThreshold: 1, UnhealthyThreshold: 3, Patient: true}
	for probe, change := range map[string]func(*model.HealthCheck){
		"tcpSocket: {}": func(*model.HealthCheck) {},
		`{"grpc": {"port": 9, "service": "s"}, "periodSeconds": 2, "failureThreshold": 0}`: func(c *model.HealthCheck) {
			c.Kind, c.Port, c.Service, c.Interval, c.TLS = model.CheckGRPC, 9, "s", 2*time.Second, &model.ClientTLS{}
		},
		"httpGet: {path: ready, scheme: HTTPS, httpHeaders: [{name: Host, value: h}, {name: X-A, value: 5%}]}": func(c *model.HealthCheck) {
			c.Kind, c.Path, c.Host, c.Expected = model.CheckHTTP, "/ready", "h", []model.StatusRange{{First: 200, Last: 399}}
			c.TLS = &model.ClientTLS{Mode: model.Originate, SkipVerify: true, AutoSNI: true}
			c.Headers = []model.HeaderOp{{Action: model.SetHeader, Name: "x-a", Value: model.LiteralTemplate("5%")}}
		},
	} {
		want := usual
		change(&want)
		readertest.Equal(t, probe, load(t, checked(probe)).Services[0].Policy.Health, &model.Health{Checks: []model.HealthCheck{want}})
	}
	p, _ := config.Load(config.Options{}, config.Input{Name: "a", Data: []byte(checked("tcpSocket: {}")), FromAPI: true})
	readertest.Equal(t, "a tenant's check stays off the node", p.Clusters["a.test:80"].Policy.Health.OffNode, true)
}

func TestWrongProbes(t *testing.T) {
	for text, message := range map[string]string{
		checked(""):                                                "write one probe",
		checked("periodSeconds: 1"):                                "needs one of",
		checked("exec: {command: [x]}"):                            "runs no commands",
		checked("{tcpSocket: {}, periodSecond: 1}"):                "periodSeconds",
		checked("httpGet: {host: 10.0.0.9}"):                       "its own address",
		checked("httpGet: {path: /%zz}"):                           "not a path",
		checked("httpGet: {"):                                      "shunt/health-check",
		strings.Replace(checked("tcpSocket: {}"), "TCP", "UDP", 1): "UDP port",
	} {
		_, diags := configtest.Load(config.Options{}, text)
		readertest.Says(t, diags, model.Error, message)
	}
}
