package main

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"time"
)

const (
	haproxy, nginx = "HAProxy", "nginx"
	twin           = "shunt again"
	tinySize       = len("hello world\n")
	httpSlice      = 25 * time.Millisecond
)

// The usual loads.
var (
	tiny     = order{Job: jobRequests, Connections: 64, Size: tinySize}
	streams  = order{Job: jobRequests, Connections: 8, Streams: 16, Size: tinySize}
	grpcCall = order{Job: jobRequests, Connections: 8, Streams: 16, Size: len(grpcMessage), GRPC: true}
)

func (o order) sized(size int) order {
	o.Size = size
	return o
}

// to makes a contender that takes an order to a target.
func (o order) to(name string, v via, target string) contender {
	o.Targets = []string{target}
	return contender{name: name, via: v, order: o}
}

// costs are the three counts of CPU. The whole machine's has the target.
func costs(target float64, rivals ...string) []figure {
	return []figure{versus(addedCPU, target, rivals...), versus(tasksCPU, 0, rivals...), versus(ownCPU, 0, rivals...)}
}

// httpRow is a load on one path, by way of shunt and its peers.
type httpRow struct {
	row
	order
	path string
	// These are the ports of shunt's service, of HAProxy, and of the backend. nginx takes part if it has one.
	ports
	// confined forbids shunt io_uring, and control sets it against a second daemon.
	confined, control bool
}

type ports struct{ shunt, haproxy, nginx, backend int }

func httpRows() []httpRow {
	h1, h2, secure := ports{80, 80, 80, 8080}, ports{82, 82, 0, 8082}, ports{443, 443, 0, 8080}
	// A target against HAProxy does not excuse a loss to nginx.
	cheaper := func(target float64) []figure {
		return append(costs(target, haproxy), versus(addedCPU, 1, nginx), versus(ownCPU, 0, nginx), versus(perSecond, 0, haproxy, nginx))
	}
	level := append(costs(1, haproxy, nginx), versus(perSecond, 0, haproxy, nginx))
	rate := func(target float64) []figure { return append(costs(0, haproxy), versus(perSecond, target, haproxy)) }
	// A proxy that merges connections saves the backend work, which must not hide a cost of its own.
	multiplexed := []figure{versus(addedCPU, 0.8, haproxy), versus(tasksCPU, 0, haproxy), versus(ownCPU, 0.8, haproxy), versus(perSecond, 0.7, haproxy)}
	same := append(costs(0, twin), versus(perSecond, 0, twin))
	for i := range same {
		same[i].control = true
	}
	two := order{Job: jobRequests, Connections: 2, Size: tinySize}
	return []httpRow{
		{row: row{"Control: shunt against itself", 1, httpSlice, same}, order: tiny, path: "/", ports: ports{shunt: 80, backend: 8080}, control: true},
		{row: row{"HTTP/1.1, tiny", 1.6, httpSlice, cheaper(0.7)}, order: tiny, path: "/", ports: h1},
		{row: row{"HTTP/1.1, no io_uring", 1.6, httpSlice, cheaper(0.8)}, order: tiny, path: "/", ports: h1, confined: true},
		{row: row{"HTTP/1.1, 2 connections", 1.5, httpSlice, cheaper(0.85)}, order: two, path: "/", ports: h1},
		{row: row{"HTTP/1.1, a connection for each request", 1, httpSlice, level}, order: order{Job: jobRequests, Connections: 16, Size: tinySize, Close: true}, path: "/", ports: h1},
		{row: row{"HTTP/1.1, 1 KiB", 0.6, httpSlice, level}, order: tiny.sized(1 << 10), path: "/bytes/1k", ports: h1},
		{row: row{"HTTP/1.1, 16 KiB", 0.6, httpSlice, level}, order: tiny.sized(16 << 10), path: "/bytes/16k", ports: h1},
		{
			row: row{"HTTP/1.1 at 10,000 a second", 4, 50 * time.Millisecond, append([]figure{
				versus(p50, 1, haproxy, nginx), versus(p99, 1, haproxy, nginx), versus(lateShare, 0, haproxy, nginx),
			}, costs(0, haproxy, nginx)...)},
			order: order{Job: jobPace, Connections: 64, Size: tinySize, Rate: 10000}, path: "/", ports: h1,
		},
		{row: row{"HTTP/2", 1, httpSlice, multiplexed}, order: streams, path: "/", ports: h2},
		{row: row{"unary gRPC", 1, httpSlice, multiplexed}, order: grpcCall, path: "/grpc/call", ports: h2},
		{row: row{"HTTP/2 to an HTTP/1.1 backend", 1, httpSlice, rate(1.1)}, order: streams, path: "/", ports: ports{80, 83, 0, 8082}},
		{row: row{"100 MiB bodies", 0.8, httpSlice, rate(0.9)}, order: order{Job: jobRequests, Connections: 1, Size: 100 << 20}, path: "/bulk/100m", ports: ports{80, 81, 0, 8080}},
		{row: row{"TLS termination", 0.6, httpSlice, rate(0.9)}, order: order{Job: jobSecure, Connections: 64, Size: 1 << 10}, path: "/bytes/1k", ports: secure},
		{row: row{"TLS handshakes", 0.5, httpSlice, rate(0.9)}, order: order{Job: jobSecure, Connections: 16, Size: tinySize, Close: true}, path: "/", ports: secure},
	}
}

// gatewayOf is the address of the nth daemon's Gateway.
func gatewayOf(n int) string { return fmt.Sprint("10.2.1.", n+1) }

// startProxies starts a daemon of each build on the usual rules. Their Gateways are numbered from first.
func (s *stage) startProxies(builds []build, confined bool, first int) (all []*daemon, _ error) {
	rules, err := os.ReadFile(s.path("rules.yaml"))
	if err != nil {
		return nil, err
	}
	for i, b := range builds {
		name := fmt.Sprintf("rules%d.yaml", first+i)
		if err := s.write(name, slices.Concat(bytes.ReplaceAll(rules, []byte("GATEWAY"), []byte(gatewayOf(first+i))), routeTable(2, 1), routeTable(3, 1000))); err != nil {
			return nil, err
		}
		d, err := s.startShunt(daemon{build: b, confined: confined}, name)
		if err != nil {
			return nil, err
		}
		all = append(all, d)
	}
	return all, nil
}

func (s *stage) benchHTTP() error {
	const routes = "last of 1,000 routes"
	rows := slices.DeleteFunc(httpRows(), func(r httpRow) bool { return !s.wants(r.work) })
	if len(rows) == 0 && !s.wants(routes) {
		return nil
	}
	if err := s.startBackend(); err != nil {
		return err
	}
	usual, shuntErr := s.startProxies(s.builds(), false, 0)
	ha, haErr := s.startHAProxy()
	ng, nginxErr := s.startNginx()
	if err := errors.Join(shuntErr, haErr, nginxErr); err != nil {
		return err
	}
	for _, r := range rows {
		if err := s.scoped(func() error { return s.compareHTTP(r, usual, peer(ha), peer(ng)) }); err != nil {
			return err
		}
	}
	const one, last = "one route", "http://10.96.0.3:80/route/0/x"
	contenders := []contender{tiny.to("1,000 routes", through(usual[0]), last), tiny.to(one, through(usual[0]), "http://10.96.0.2:80/route/0/x")}
	for _, d := range usual[1:] {
		contenders = append(contenders, tiny.to(d.name, through(d), last))
	}
	return s.compare(row{routes, 0.6, httpSlice, []figure{versus(perSecond, 0.9, one), versus(ownCPU, 0, one)}}, contenders...)
}

func (s *stage) compareHTTP(r httpRow, daemons []*daemon, ha, ng via) (err error) {
	switch {
	case r.confined:
		daemons, err = s.startProxies(s.builds(), true, len(daemons))
	case r.control:
		daemons, err = s.startProxies([]build{{"shunt", s.shunt}, {twin, s.shunt}}, false, len(daemons))
	}
	if err != nil {
		return err
	}
	at := func(host string, port int) string { return fmt.Sprintf("http://%s:%d%s", host, port, r.path) }
	var contenders []contender
	for i, d := range daemons {
		v, host := through(d), "10.96.0.1"
		if r.Job == jobSecure {
			v.steering, host = nil, gatewayOf(i)
		}
		contenders = append(contenders, r.to(d.name, v, at(host, r.shunt)))
	}
	if r.haproxy != 0 {
		contenders = append(contenders, r.to(haproxy, ha, at("10.2.0.1", r.haproxy)))
	}
	if r.nginx != 0 {
		contenders = append(contenders, r.to(nginx, ng, at("10.2.0.2", r.nginx)))
	}
	plain := r.order
	if plain.Job == jobSecure {
		plain.Job = jobRequests
	}
	return s.compare(r.row, append(contenders, plain.to(direct, via{}, at("10.1.0.1", r.backend)))...)
}

// routeTable is a service at 10.96.0.host with prefix and exact routes in turn. The last is the prefix /route/0/.
func routeTable(host, routes int) []byte {
	text := fmt.Appendf(nil, `---
{apiVersion: networking.istio.io/v1, kind: ServiceEntry, metadata: {name: table%[1]d}, spec: {hosts: [table%[1]d.bench], addresses: [10.96.0.%[1]d],
  ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8080}], resolution: STATIC, endpoints: [{address: 10.1.0.1}]}}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: table%[1]d}
spec:
  hosts: [table%[1]d.bench]
  http:
`, host)
	for i := routes - 1; i >= 0; i-- {
		kind := [...]string{"prefix", "exact"}[i%2]
		text = fmt.Appendf(text, "    - {match: [{uri: {%s: /route/%d/}}], route: [{destination: {host: table%d.bench}}]}\n", kind, i, host)
	}
	return text
}

// get fails unless the answer is a 200.
func get(url string) error {
	_, err := fetch(url)
	return err
}

func fetch(url string) (string, error) {
	client := http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get(url)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = errors.New(response.Status)
	}
	return string(body), err
}

// selfSigned returns a P-256 certificate and its key, in PEM.
func selfSigned() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{DNSNames: []string{"web.bench"}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour)}
	certificate, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	return append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...), errors.Join(certErr, keyErr)
}
