package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net/netip"
	"os/exec"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/config/model"
	"shunt/internal/identity"
	"shunt/internal/sandbox"
)

const (
	// farHost has the backend, and the far end of each pair of proxies.
	farHost = "192.168.77.2"
	farRun  = "far-run"
)

// benchMutualTLS sets two daemons against two HAProxies. Each pair shares the proxies' core, and both its ends are counted.
func (s *stage) benchMutualTLS() error {
	const tiny, large, grpc = "mutual TLS, HTTP/1.1, tiny", "mutual TLS, HTTP/1.1, 16 KiB", "mutual TLS, unary gRPC"
	if !s.wants(tiny, large, grpc) {
		return nil
	}
	shunt, haproxy, err := s.startPairs()
	if err != nil {
		return err
	}
	multiplexed := haproxy
	multiplexed.name = "HAProxy, h2 between"
	figures := func(rivals ...string) []figure {
		return []figure{{cpuEach, rivals, true, 1}, {perSecond, rivals, false, 0.9}}
	}
	for _, c := range [][2]string{{tiny, "/"}, {large, "/bytes/16k"}} {
		legs := []leg{{shunt, "http://10.96.0.1" + c[1]}, {haproxy, "http://10.2.0.1" + c[1]}, {multiplexed, "http://10.2.0.1:81" + c[1]}}
		if err := s.compareHTTP(c[0], s.wrk(64), legs, figures(haproxy.name, multiplexed.name)...); err != nil {
			return err
		}
	}
	return s.compareHTTP(grpc, s.grpc(), []leg{{shunt, "http://10.96.0.1:82/grpc/call"}, {haproxy, "http://10.2.0.1:82/grpc/call"}}, figures(haproxy.name)...)
}

func (s *stage) startPairs() (shunt, haproxy proxy, err error) {
	far, err := sandbox.NewNetns()
	if err != nil {
		return shunt, haproxy, err
	}
	s.undo = append(s.undo, far.Close)
	err = errors.Join(s.writeCA(), sandbox.Join(
		sandbox.End{Device: "near", Addresses: []netip.Prefix{netip.MustParsePrefix("192.168.77.1/24")}},
		sandbox.End{Netns: far, Device: "far", Addresses: []netip.Prefix{netip.MustParsePrefix(farHost + "/24")}}))
	if err != nil {
		return shunt, haproxy, err
	}
	with := func(variable string, cmd *exec.Cmd) *exec.Cmd {
		cmd.Env = append(cmd.Env, variable)
		return cmd
	}
	end := func(name string) *exec.Cmd {
		return with("END="+name, s.pinned(s.proxyCore, "haproxy", "-db", "-f", "haproxy-pair.cfg"))
	}
	shunt, haproxy = proxy{name: "shunt", steered: true}, proxy{name: "HAProxy"}
	flags := []string{"--identity", "ca", "--identity-dir", s.path("ca"), "mesh.yaml"}
	var errs [5]error
	shunt.process, errs[0] = s.startShunt(flags...)
	shunt.far, errs[1] = s.startShuntIn(far, farRun, farHost, flags...)
	_, errs[2] = s.start(far, with("SHUNT_RUN_DIR="+s.path(farRun), s.pinned(s.loadCore, s.shunt, "exec", "--label", "app=web", "--service-account", "web",
		"--port", "8080", "--port", "8082", "--", "nginx", "-e", "stderr", "-p", s.dir, "-c", "backend.conf")))
	haproxy.process, errs[3] = s.start(nil, end("near"))
	haproxy.far, errs[4] = s.start(far, end("far"))
	if err := errors.Join(errs[:]...); err != nil {
		return shunt, haproxy, err
	}
	if err := s.until("the pair of HAProxies", func() bool { return errors.Join(get("http://10.2.0.1/"), get("http://10.2.0.1:81/")) == nil }); err != nil {
		return shunt, haproxy, err
	}
	if get("http://"+farHost+":8080/") == nil {
		err = errors.New("the backend takes plaintext, so shunt's figures would not be those of mutual TLS")
	}
	return shunt, haproxy, err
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
