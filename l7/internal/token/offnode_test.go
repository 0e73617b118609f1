package token

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/dns/dnsmessage"

	"shunt/config/model"
	"shunt/internal/nodeaddr"
	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// resolveAllTo has every name resolve to an address, by a server of the test's.
func resolveAllTo(t *testing.T, addr netip.Addr) {
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	go func() {
		for room := make([]byte, 1500); ; {
			n, from, err := server.ReadFrom(room)
			var m dnsmessage.Message
			if err != nil || m.Unpack(room[:n]) != nil {
				return
			}
			if m.Response, m.Authoritative = true, true; m.Questions[0].Type == dnsmessage.TypeA {
				head := dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET}
				m.Answers = []dnsmessage.Resource{{Header: head, Body: &dnsmessage.AResource{A: addr.As4()}}}
			}
			answer, _ := m.Pack()
			_, _ = server.WriteTo(answer, from)
		}
	}()
	usual := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = usual; server.Close() })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.DialUDP("udp", nil, server.LocalAddr().(*net.UDPAddr))
	}}
}

func TestATenantsFetchStaysOffTheNode(t *testing.T) {
	const node, elsewhere, service = "192.168.7.1", "192.168.7.2", "192.168.8.1"
	other := sandboxtest.Netns(t)
	prefix := netip.MustParsePrefix
	join := func(device string, own, theirs []netip.Prefix) {
		must(t, sandbox.Join(sandbox.End{Device: device, Addresses: own}, sandbox.End{Netns: other, Device: device, Addresses: theirs}))
		t.Cleanup(func() { must(t, netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: device}})) })
	}
	join("uplink", []netip.Prefix{prefix(node + "/24")}, []netip.Prefix{prefix(elsewhere + "/24")})
	resolveAllTo(t, netip.MustParseAddr(node))

	serve := func(listener net.Listener, handler http.HandlerFunc) string {
		server := &http.Server{Handler: handler}
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(func() { server.Close() })
		return fmt.Sprint(":", listener.Addr().(*net.TCPAddr).Port)
	}
	var reached atomic.Int32
	listener, err := net.Listen("tcp", ":0")
	must(t, err)
	port := serve(listener, func(http.ResponseWriter, *http.Request) { reached.Add(1) })
	must(t, other.Do(func() (err error) { listener, err = net.Listen("tcp", elsewhere+":0"); return err }))
	issuer := "http://" + elsewhere + serve(listener, func(w http.ResponseWriter, r *http.Request) {
		if to := r.FormValue("to"); r.URL.Path == "/moved" {
			http.Redirect(w, r, to, http.StatusFound)
		} else {
			_, _ = io.WriteString(w, `{"jwks_uri": "`+to+`"}`)
		}
	})
	fetch := func(at model.KeySource, tenants bool) error {
		at.OffNode, at.Timeout = tenants, time.Minute
		_, err := fetchKeys(t.Context(), at)
		return err
	}
	refuses := func(host string) {
		t.Helper()
		own := "http://" + host + port
		for _, at := range []model.KeySource{
			{URL: own}, {URL: issuer + "/moved?to=" + url.QueryEscape(own)}, {URL: issuer + "/?to=" + url.QueryEscape(own), Discover: true},
		} {
			if err := fetch(at, true); !errors.Is(err, errOnNode) || reached.Swap(0) > 0 {
				t.Errorf("%+v: got %v", at, err)
			}
		}
	}
	hosts := []string{node, "[::ffff:" + node + "]", "login.test.", "127.0.0.1", "10.9.8.7"} // The last is local by a route alone.
	if probe, err := net.Listen("tcp6", "[::1]:0"); err == nil {
		probe.Close()
		hosts = append(hosts, "["+sandbox.Source6.String()+"]")
	}
	for _, host := range hosts {
		refuses(host)
	}
	must(t, fetch(model.KeySource{URL: issuer}, true))

	join(nodeaddr.ServiceDevice, []netip.Prefix{prefix(service + "/32"), prefix(node + "/32")}, nil)
	refuses(node)
	must(t, fetch(model.KeySource{URL: "http://" + service + port}, true))
	equal(t, "the requests at a Service's address", reached.Load(), 1)
}
