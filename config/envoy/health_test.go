package envoy

import (
	"testing"
	"time"

	rt "shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

func TestHealthCheck(t *testing.T) {
	read := func(fields string) (*model.Health, model.Diagnostics) {
		cfg, diags := reader.MustLoad(t, rt.Files{"a.yaml": withCluster(oneHost +
			"health_check: {timeout_ms: 1000, interval_ms: 2000, healthy_threshold: 2, unhealthy_threshold: 3, " + fields + "}")})
		return cfg.Services[0].Policy.Health, diags
	}
	for fields, want := range map[string]model.HealthCheck{
		"type: http, path: /up": {Kind: model.CheckHTTP, Path: "/up", Host: "c"},
		"type: tcp, send: [{binary: '61'}, {binary: '62'}], receive: [{binary: '63'}]": {Send: []byte("ab"), Receive: [][]byte{[]byte("c")}},
		"type: redis": {Send: []byte("*1\r\n$4\r\nPING\r\n"), Receive: [][]byte{[]byte("+PONG\r\n")}},
	} {
		want.Timeout, want.Interval, want.HealthyThreshold, want.UnhealthyThreshold, want.Reuse = time.Second, 2*time.Second, 2, 3, true
		got, _ := read(fields)
		rt.Equal(t, fields, got, &model.Health{Checks: []model.HealthCheck{want}, PanicPercent: 50})
	}
	got, diags := read("type: tcp, send: [{binary: xyz}]")
	rt.Equal(t, "a wrong check", got, nil)
	rt.Says(t, diags, model.Warning, "no probes are sent")
}

func TestNoHealthCheckKeepsAFileFromLoading(t *testing.T) {
	for _, text := range []string{"5", "[]", "{}", "{type: grpc}", "{type: http, path: '%', timeout_ms: -1, unknown: 1}", "{type: tcp, send: x}"} {
		cfg, diags := reader.MustLoad(t, rt.Files{"a.yaml": withCluster(oneHost + "health_check: " + text)})
		rt.Equal(t, text, cfg.Services[0].Policy.Health, nil)
		rt.Says(t, diags, model.Warning, "no probes are sent")
	}
}
