package main

import (
	"errors"
	"fmt"
	"time"
)

// benchIstioMetrics sets a daemon with --istio-metrics against one without.
func (s *stage) benchIstioMetrics() error {
	const h1, h2, connects = "Istio metrics, HTTP/1.1", "Istio metrics, HTTP/2", "Istio metrics, L4 new connections"
	const without, flag = "without", "--istio-metrics"
	if !s.wants(h1, h2, connects) {
		return nil
	}
	// The usual rules open a Gateway's port, which two daemons cannot.
	const rules = `{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {name: web}, spec: {hosts: [web.bench], addresses: [10.96.0.1], resolution: STATIC,
 ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8080}, {number: 82, name: http2, protocol: HTTP2, targetPort: 8082}, {number: 7000, name: tcp, protocol: TCP}],
 endpoints: [{address: 10.1.0.1, labels: {app: web, version: stable}}]}}`
	if err := errors.Join(s.write("istio.yaml", []byte(rules)), s.startBackend(), s.startEcho(nil)); err != nil {
		return err
	}
	var daemons []*daemon
	for _, b := range append(s.builds(flag), build{without, s.shunt}) {
		d, err := s.startShunt(daemon{build: b}, fmt.Sprint(flag, "=", b.name != without), "istio.yaml")
		if err != nil {
			return err
		}
		daemons = append(daemons, d)
	}
	compare := func(r row, o order, target string) error {
		var contenders []contender
		for _, d := range daemons {
			contenders = append(contenders, o.to(d.name, through(d), target))
		}
		return s.compare(r, contenders...)
	}
	// These get the least work that uses each connection and stream twice.
	const shortest = time.Millisecond
	own := []figure{versus(ownCPU, 1.03, without)}
	return errors.Join(
		compare(row{h1, 1.5, shortest, own}, tiny, "http://10.96.0.1:80/"),
		compare(row{h2, 3, shortest, own}, streams, "http://10.96.0.1:82/"),
		// The programs run on the client's time.
		compare(row{connects, 2, l4Slice, []figure{versus(clientCPU, 1.03, without)}}, order{Job: jobConnect}, "10.96.0.1:7000"),
	)
}
