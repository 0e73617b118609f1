package envoy

import (
	"encoding/hex"
	"fmt"
	"math"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// readHealth reads a cluster's health_check. One that cannot be run is a warning, and leaves the cluster unchecked.
func readHealth(field doc.Value, cluster string) *model.Health {
	if !field.Exists() {
		return nil
	}
	var own model.Diagnostics
	check := readCheck(field.Node().Value(&own).Object(), cluster)
	for _, d := range own {
		if d.Severity == model.Error {
			field.Warnf("no probes are sent, because of line %d: %s: %s", d.Line, d.Field, d.Message)
		} else {
			field.Warnf("%s: %s", d.Field, d.Message)
		}
	}
	if own.HasErrors() {
		return nil
	}
	const panicPercent = 50
	return &model.Health{Checks: []model.HealthCheck{check}, PanicPercent: panicPercent}
}

func readCheck(v *doc.Object, cluster string) model.HealthCheck {
	defer v.Done()
	readkit.Ignore(v, readkit.Ignored{"service_name": "Envoy compares it only when a runtime key says so, and shunt never does"})
	check := model.HealthCheck{
		Origin: v.Origin(), Reuse: v.Get("reuse_connection").BoolOr(true),
		Timeout: milliseconds(v.Require("timeout_ms"), 1, 0), Interval: milliseconds(v.Require("interval_ms"), 1, 0),
		Jitter:             milliseconds(v.Get("interval_jitter_ms"), 0, 0),
		HealthyThreshold:   uint32(v.Require("healthy_threshold").Int(0, math.MaxUint32)),
		UnhealthyThreshold: uint32(v.Require("unhealthy_threshold").Int(0, math.MaxUint32)),
	}
	v.Ignore("path", "send", "receive", "redis_key") // The type says which are read.
	switch v.Require("type").Enum("http", "tcp", "redis") {
	case "http":
		check.Kind, check.Path = model.CheckHTTP, readkit.CheckPath(v.Require("path"))
		if readkit.IsAuthority(cluster) {
			check.Host = cluster
		}
	case "tcp":
		for _, block := range doc.Each(v.Get("send"), readBinary) {
			check.Send = append(check.Send, block...)
		}
		check.Receive = doc.Each(v.Get("receive"), readBinary)
	case "redis":
		check.Send, check.Receive = []byte("*1\r\n$4\r\nPING\r\n"), [][]byte{[]byte("+PONG\r\n")}
		if key := v.Get("redis_key").Text(); key != "" {
			check.Send, check.Receive = fmt.Appendf(nil, "*2\r\n$6\r\nEXISTS\r\n$%d\r\n%s\r\n", len(key), key), [][]byte{[]byte(":0\r\n")}
		}
	}
	return check
}

func readBinary(item doc.Value) []byte {
	field := readkit.Only(item, "binary")
	block, err := hex.DecodeString(field.Text())
	if err != nil {
		field.Invalid("pairs of hexadecimal digits")
	}
	return block
}
