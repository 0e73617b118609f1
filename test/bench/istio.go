package main

import (
	"errors"
	"fmt"
	"time"
)

// benchIstioMetrics sets a daemon with --istio-metrics against one without. Each has a run folder, and so workloads, of its own.
func (s *stage) benchIstioMetrics() error {
	const h1, h2, connects = "Istio metrics, HTTP/1.1", "Istio metrics, HTTP/2", "Istio metrics, L4 new connections"
	const with, without = "with them", "without"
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
	type side struct {
		proxy
		run    string
		client *client
	}
	sides := []*side{{proxy: proxy{name: with, steered: true}, run: "run-istio"}, {proxy: proxy{name: without, steered: true}, run: s.runDir}}
	defer func(usual string) { s.runDir = usual }(s.runDir)
	for i, side := range sides {
		var err error
		s.runDir = side.run
		flag := fmt.Sprint("--istio-metrics=", side.name == with)
		if side.process, err = s.startShuntIn(nil, side.run, fmt.Sprint("127.0.0.", i+1), flag, "istio.yaml"); err == nil {
			side.client, err = s.startClient(nil, true)
		}
		if err != nil {
			return err
		}
	}
	// More rounds than usual, since the difference is smaller than one round's noise.
	compare := func(work string, rounds int, run func(*side) (used time.Duration, count float64, err error)) error {
		var contenders []contender
		for _, side := range sides {
			contenders = append(contenders, contender{side.name, func() (sample, error) {
				s.runDir = side.run
				before := side.process.cpu()
				used, count, err := run(side)
				return sample{cpuEach: float64((used + side.process.cpu() - before).Microseconds()) / count}, err
			}})
		}
		return s.compare(work, rounds, contenders, figure{cpuEach, []string{without}, true, 1.03})
	}
	requests := func(load generator, url string) func(*side) (time.Duration, float64, error) {
		return func(side *side) (time.Duration, float64, error) {
			count, _, err := load(side.proxy, url)
			return 0, count, err
		}
	}
	return errors.Join(
		compare(h1, 2*s.rounds, requests(s.wrk(64), "http://10.96.0.1/")),
		compare(h2, 2*s.rounds, requests(s.h2load(), "http://10.96.0.1:82/")),
		// The programs run on the client's time.
		compare(connects, 12*s.rounds, func(side *side) (time.Duration, float64, error) {
			before := side.client.process.cpu()
			result, err := side.client.do(order{Job: jobConnect, Addresses: []string{"10.96.0.1:7000"}, Length: 150 * time.Millisecond})
			return side.client.process.cpu() - before, result.Count, err
		}),
	)
}
