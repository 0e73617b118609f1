package main

import (
	"context"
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
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"shunt/daemon/admin"
)

const (
	perSecond = "requests/s"
	cpuEach   = "CPU µs each"
)

// proxy is one of those that are compared.
type proxy struct {
	name    string
	process process
	steered bool
	// far is the other end, if it is a pair.
	far process
}

func (p proxy) cpu() time.Duration {
	if p.far == 0 {
		return p.process.cpu()
	}
	return p.process.cpu() + p.far.cpu()
}

// generator makes a load, and returns how many requests it had answered and how long that took.
type generator func(p proxy, url string) (requests float64, took time.Duration, err error)

func (s *stage) benchHTTP() error {
	if !s.wants("HTTP/1.1, tiny", "HTTP/1.1, 1 KiB", "HTTP/1.1, 16 KiB", "HTTP/1.1 at 10,000 a second", "HTTP/2", "unary gRPC",
		"100 MiB bodies", "TLS termination", "TLS handshakes", "last of 1,000 routes") {
		return nil
	}
	if err := errors.Join(s.startBackend(), s.write("routes.yaml", append(routeTable(2, 1), routeTable(3, 1000)...))); err != nil {
		return err
	}
	shunt, haproxy, nginx := proxy{name: "shunt", steered: true}, proxy{name: "HAProxy"}, proxy{name: "nginx"}
	var errs [3]error
	shunt.process, errs[0] = s.startShunt("rules.yaml", "routes.yaml")
	haproxy.process, errs[1] = s.startHAProxy()
	nginx.process, errs[2] = s.startNginx(s.proxyCore, "nginx.conf", "http://10.2.0.2/")
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	both, ha := []string{"HAProxy", "nginx"}, []string{"HAProxy"}
	for _, body := range [][2]string{{"tiny", "/"}, {"1 KiB", "/bytes/1k"}, {"16 KiB", "/bytes/16k"}} {
		err := s.compareHTTP("HTTP/1.1, "+body[0], s.wrk(64), []leg{
			{shunt, "http://10.96.0.1" + body[1]}, {haproxy, "http://10.2.0.1" + body[1]}, {nginx, "http://10.2.0.2" + body[1]},
		}, figure{cpuEach, both, true, 1}, figure{perSecond, both, false, 0})
		if err != nil {
			return err
		}
	}
	if err := s.compareLatency(); err != nil {
		return err
	}
	gateway, many, one := shunt, shunt, shunt
	gateway.steered, many.name, one.name = false, "1,000 routes", "one route"
	rate := func(target float64) []figure { return []figure{{perSecond, ha, false, target}, {cpuEach, ha, true, 0}} }
	for _, c := range []struct {
		work    string
		load    generator
		legs    []leg
		figures []figure
	}{
		{"HTTP/2", s.h2load(), []leg{{shunt, "http://10.96.0.1:82/"}, {haproxy, "http://10.2.0.1:82/"}}, rate(0.7)},
		{"unary gRPC", s.grpc(), []leg{{shunt, "http://10.96.0.1:82/grpc/call"}, {haproxy, "http://10.2.0.1:82/grpc/call"}}, rate(0.7)},
		{"100 MiB bodies", s.bulk, []leg{{shunt, "http://10.96.0.1/bulk/100m"}, {haproxy, "http://10.2.0.1:81/bulk/100m"}}, rate(0.9)},
		{"TLS termination", s.wrk(64), []leg{{gateway, "https://10.2.0.3/bytes/1k"}, {haproxy, "https://10.2.0.1/bytes/1k"}}, rate(0.9)},
		{"TLS handshakes", s.wrk(16, "-H", "Connection: close"), []leg{{gateway, "https://10.2.0.3/"}, {haproxy, "https://10.2.0.1/"}}, rate(0.9)},
		{"last of 1,000 routes", s.wrk(64), []leg{{many, "http://10.96.0.3/route/0/x"}, {one, "http://10.96.0.2/route/0/x"}},
			[]figure{{perSecond, []string{one.name}, false, 0.9}, {cpuEach, []string{one.name}, true, 0}}},
	} {
		if err := s.compareHTTP(c.work, c.load, c.legs, c.figures...); err != nil {
			return err
		}
	}
	return nil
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

// leg is a way to the backend.
type leg struct {
	proxy
	url string
}

func (s *stage) compareHTTP(work string, load generator, legs []leg, figures ...figure) error {
	var contenders []contender
	for _, l := range legs {
		contenders = append(contenders, contender{l.name, func() (sample, error) {
			before := l.cpu()
			requests, took, err := load(l.proxy, l.url)
			return sample{perSecond: requests / took.Seconds(), cpuEach: float64((l.cpu() - before).Microseconds()) / requests}, err
		}})
	}
	if err := s.compare(work, s.rounds, contenders, figures...); err != nil || s.profiles == "" || !s.wants(work) {
		return err
	}
	var profiling sync.WaitGroup
	var errs [2]error
	profiling.Go(func() { errs[0] = s.profile(work, "run", 2*s.length) })
	if legs[0].far != 0 {
		profiling.Go(func() { errs[1] = s.profile(work+" far", farRun, 2*s.length) })
	}
	for range 2 {
		_, _ = contenders[0].run() // It has just run well.
	}
	profiling.Wait()
	return errors.Join(errs[:]...)
}

func (s *stage) profile(work, run string, length time.Duration) error {
	body, err := admin.Open(context.Background(), s.path(run), http.MethodGet, fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", length.Seconds()))
	if err != nil {
		return err
	}
	defer body.Close()
	data, err := io.ReadAll(body)
	name := regexp.MustCompile(`\W+`).ReplaceAllString(work, "-") + ".prof"
	return errors.Join(err, os.MkdirAll(s.profiles, 0o755), os.WriteFile(filepath.Join(s.profiles, name), data, 0o644))
}

var (
	wrkResult    = regexp.MustCompile(`(\d+) requests in ([\d.]+\w+),`)
	h2loadResult = regexp.MustCompile(`(\d+) succeeded, 0 failed, 0 errored, 0 timeout\nstatus codes: \d+ 2xx, 0 3xx, 0 4xx, 0 5xx`)
)

func (s *stage) wrk(connections int, more ...string) generator {
	return func(p proxy, url string) (float64, time.Duration, error) {
		args := append([]string{"wrk", "-t1", "-c", strconv.Itoa(connections), "-d", s.length.String()}, more...)
		out, err := s.load(p.steered, append(args, url)...).Output()
		found := wrkResult.FindStringSubmatch(string(out))
		if err != nil || found == nil || found[1] == "0" || strings.Contains(string(out), "errors") || strings.Contains(string(out), "Non-2xx") {
			return 0, 0, errors.Join(err, fmt.Errorf("wrk met errors:\n%s", out))
		}
		requests, _ := strconv.ParseFloat(found[1], 64)
		took, err := time.ParseDuration(found[2])
		return requests, took, err
	}
}

func (s *stage) h2load(more ...string) generator {
	return func(p proxy, url string) (float64, time.Duration, error) {
		args := append([]string{"h2load", "-c8", "-m16", "-D", s.length.String()}, more...)
		out, err := s.load(p.steered, append(args, url)...).Output()
		found := h2loadResult.FindStringSubmatch(string(out))
		if err != nil || found == nil || found[1] == "0" {
			return 0, 0, errors.Join(err, fmt.Errorf("h2load met errors:\n%s", out))
		}
		requests, err := strconv.ParseFloat(found[1], 64)
		return requests, s.length, err
	}
}

func (s *stage) grpc() generator {
	return s.h2load("-d", "www/grpc/call", "-H", "content-type: application/grpc", "-H", "te: trailers")
}

// bulk counts whole bodies, which wrk would round to the few that fit in a run.
func (s *stage) bulk(p proxy, url string) (requests float64, took time.Duration, err error) {
	err = s.scoped(func() error {
		c, err := s.startClient(nil, p.steered)
		if err != nil {
			return err
		}
		result, err := c.do(order{Job: jobDownload, URL: url, Length: s.length})
		requests, took = result.Count, result.Took
		return err
	})
	return requests, took, err
}

func (s *stage) compareLatency() error {
	const p50, p99 = "p50 µs", "p99 µs"
	var contenders []contender
	for _, l := range [][2]string{{"shunt", "10.96.0.1:80"}, {"HAProxy", "10.2.0.1:80"}, {"nginx", "10.2.0.2:80"}, {"direct", "10.1.0.1:8080"}} {
		c, err := s.startClient(nil, l[0] == "shunt")
		if err != nil {
			return err
		}
		contenders = append(contenders, contender{l[0], func() (sample, error) {
			result, err := c.do(order{Job: jobPace, Addresses: []string{l[1]}, Count: 64, Rate: 10000, Length: s.length / 4})
			return sample{p50: float64(result.P50) / 1000, p99: float64(result.P99) / 1000}, err
		}})
	}
	both := []string{"HAProxy", "nginx"}
	return s.compare("HTTP/1.1 at 10,000 a second", 4*s.rounds, contenders, figure{p50, both, true, 1.1}, figure{p99, both, true, 1.1})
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
