package main

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/config/model"
	"shunt/internal/identity"
	"shunt/internal/sandbox"
)

// farHost is the address of the nth host that has a backend and the far end of a pair. The HAProxies use the first.
func farHost(n int) string { return fmt.Sprintf("192.168.%d.2", 77+n) }

// benchMutualTLS sets two daemons against two HAProxies. Each pair shares the proxies' core, and both its ends are counted.
func (s *stage) benchMutualTLS() error {
	const small, large, grpc = "mutual TLS, HTTP/1.1, tiny", "mutual TLS, HTTP/1.1, 16 KiB", "mutual TLS, unary gRPC"
	const multiplexed = "HAProxy, h2 between"
	if !s.wants(small, large, grpc) {
		return nil
	}
	if err := s.writeCA(); err != nil {
		return err
	}
	var pairs []via
	for n, b := range s.builds("--identity") {
		pair, err := s.startPair(b, n)
		if err != nil {
			return err
		}
		pairs = append(pairs, pair)
	}
	ha, err := s.startHAProxyPair(pairs[0].daemons[1].ns)
	if err != nil {
		return err
	}
	compare := func(work string, o order, port, plainPort, path string, rivals ...string) error {
		var contenders []contender
		for _, pair := range pairs {
			contenders = append(contenders, o.to(pair.steering.name, pair, "http://10.96.0.1"+port+path))
		}
		contenders = append(contenders, o.to(haproxy, ha, "http://10.2.0.1"+port+path))
		if slices.Contains(rivals, multiplexed) {
			contenders = append(contenders, o.to(multiplexed, ha, "http://10.2.0.1:81"+path))
		}
		return s.compare(row{work, 0.6, httpSlice, append(costs(1, rivals...), versus(perSecond, 0.9, rivals...))},
			append(contenders, o.to(direct, via{}, "http://"+farHost(0)+plainPort+path))...)
	}
	return errors.Join(
		compare(small, tiny, ":80", ":8090", "/", haproxy, multiplexed),
		compare(large, tiny.sized(16<<10), ":80", ":8090", "/bytes/16k", haproxy, multiplexed),
		compare(grpc, grpcCall, ":82", ":8092", "/grpc/call", haproxy),
	)
}

// startPair starts the nth far host, with its backend, and a daemon at each end.
func (s *stage) startPair(b build, n int) (via, error) {
	ns, err := sandbox.NewNetns()
	if err != nil {
		return via{}, err
	}
	s.undo = append(s.undo, ns.Close)
	host, name := netip.MustParseAddr(farHost(n)), fmt.Sprintf("mesh%d.yaml", n)
	rules, err := os.ReadFile(s.path("mesh.yaml"))
	err = errors.Join(err, s.write(name, bytes.ReplaceAll(rules, []byte("FAR"), []byte(host.String()))), sandbox.Join(
		sandbox.End{Device: fmt.Sprint("near", n), Addresses: []netip.Prefix{netip.PrefixFrom(host.Prev(), 24)}},
		sandbox.End{Netns: ns, Device: "far", Addresses: []netip.Prefix{netip.PrefixFrom(host, 24)}}))
	if err != nil {
		return via{}, err
	}
	flags := []string{"--identity", "ca", "--identity-dir", s.path("ca"), name}
	near, nearErr := s.startShunt(daemon{build: b}, flags...)
	far, farErr := s.startShunt(daemon{build: b, ns: ns, host: host.String()}, flags...)
	if err := errors.Join(nearErr, farErr); err != nil {
		return via{}, err
	}
	workload := far.workload("--label", "app=web", "--service-account", "web", "--port", "8080", "--port", "8082")
	if err = s.startServer(ns, s.pinned(s.loadCore, append(workload, s.nginx("backend.conf")...)...)); err == nil {
		err = s.until("the far backend", func() bool { return get("http://"+far.host+":8090/") == nil })
	}
	if err == nil && get("http://"+far.host+":8080/") == nil {
		err = errors.New("the backend takes plaintext, so shunt's figures would not be those of mutual TLS")
	}
	return through(near, far), err
}

func (s *stage) startHAProxyPair(farNS *sandbox.Netns) (via, error) {
	end := func(ns *sandbox.Netns, name string) (process, error) {
		return s.start(ns, s.haproxy("haproxy-pair.cfg", "END="+name))
	}
	near, nearErr := end(nil, "near")
	far, farErr := end(farNS, "far")
	if err := errors.Join(nearErr, farErr); err != nil {
		return via{}, err
	}
	return peer(near, far), s.until("the pair of HAProxies", func() bool { return errors.Join(get("http://10.2.0.1/"), get("http://10.2.0.1:81/")) == nil })
}

// writeCA makes one for the daemons, and from it the certificates of the HAProxies.
func (s *stage) writeCA() error {
	domain := spiffeid.RequireTrustDomainFromString(model.DefaultTrustDomain)
	files, err := identity.NewAuthority(domain)
	if err != nil {
		return err
	}
	authority, err := identity.LoadAuthority(domain, files)
	if err != nil {
		return err
	}
	var errs []error
	for name, text := range files {
		errs = append(errs, s.write("ca/"+name, text))
	}
	for _, end := range []string{"near", "far"} {
		issued := authority.Issue(spiffeid.RequireFromSegments(domain, end), time.Hour)
		key, err := x509.MarshalPKCS8PrivateKey(issued.Key)
		text := append(identity.EncodeCertificates(issued.Chain...), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
		errs = append(errs, issued.Err, err, s.write(end+".pem", text))
	}
	return errors.Join(errs...)
}
