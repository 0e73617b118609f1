//go:build !race

package l7_test

import (
	"bytes"
	"net/netip"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// The race detector makes sync.Pool drop things, so this needs a run without it.
func TestNoAllocationsInTheCommonExchange(t *testing.T) {
	answer := []byte("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 5\r\n\r\nhello")
	backend := script(t, func(s *socket) {
		buffer := make([]byte, 4096)
		for _, err := s.Read(buffer); err == nil; _, err = s.Read(buffer) {
			_, _ = s.Write(answer)
		}
	})
	for name, rules := range map[string]string{
		"no rule": service("HTTP", backend),
		"a match, weights, a timeout and headers": service("HTTP", backend) + resource("VirtualService", `hosts: [app.test], http: [
   {match: [{headers: {user: {exact: tester}}}], `+toApp+`},
   {match: [{uri: {prefix: /api}}], timeout: 60s, headers: {request: {set: {a: b}}, response: {remove: [server]}},
   route: [{destination: {host: app.test}, weight: 80}, {destination: {host: app.test}, weight: 20}]}]`),
		"Envoy": envoy("", "{prefix: /, cluster: app}", "", backend),
	} {
		for _, text := range []string{head("GET", "/api?q=1", "User-Agent: test", "Accept: */*"), head("POST", "/api", "Content-Length: 2") + "hi"} {
			for series, option := range map[string]option{"": func(*world) {}, ", with Istio's series": metered} {
				t.Run(name+series, func(t *testing.T) {
					s := start(t, rules, option, func(w *world) { w.unrecorded = true }).dial()
					request, buffer := []byte(text), make([]byte, 4096)
					allocations := testing.AllocsPerRun(500, func() {
						_, _ = s.Write(request)
						if n, err := s.Read(buffer); !bytes.HasSuffix(buffer[:n], []byte("hello")) {
							t.Fatalf("got %q, error %v", buffer[:n], err)
						}
					})
					equal(t, "the count of allocations", allocations, 0)
				})
			}
		}
	}
}

func TestANewConnectionAllocatesNothing(t *testing.T) {
	backend := script(t, func(s *socket) {
		answer, buffer := []byte(emptyOK), make([]byte, 4096)
		for _, err := s.Read(buffer); err == nil; _, err = s.Read(buffer) {
			_, _ = s.Write(answer)
		}
	})
	for _, protocol := range []string{"HTTP", `""`} {
		for closer, text := range map[string]string{"the client": head("GET", "/"), "the proxy": head("GET", "/", "Connection: close")} {
			t.Run("protocol "+protocol+", closed by "+closer, func(t *testing.T) {
				w := start(t, service(protocol, backend)+noRetries, func(w *world) { w.unrecorded = true })
				door := netip.MustParseAddrPort(w.address)
				to, request, buffer := &unix.SockaddrInet4{Addr: door.Addr().As4(), Port: int(door.Port())}, []byte(text), make([]byte, 4096)
				allocations := testing.AllocsPerRun(300, func() {
					fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
					if err == nil {
						defer unix.Close(fd)
						err = unix.Connect(fd, to)
					}
					if err == nil {
						_, err = unix.Write(fd, request)
					}
					if n, _ := unix.Read(fd, buffer); err != nil || !bytes.HasPrefix(buffer[:max(n, 0)], []byte("HTTP/1.1 200")) {
						t.Fatalf("got %q, error %v", buffer[:max(n, 0)], err)
					}
				})
				equal(t, "the count of allocations", allocations, 0)
			})
		}
	}
}

func TestOnlyTLSAllocatesAtTheEndsOfATunnel(t *testing.T) {
	backend := script(t, func(s *socket) {
		answer, buffer := []byte(emptyOK), make([]byte, 4096)
		for _, err := s.Read(buffer); err == nil; _, err = s.Read(buffer) {
			_, _ = s.Write(answer)
		}
	})
	s := startMesh(t, service("HTTP", inPod(backend))+strict+only(cart), func(w *world) { w.unrecorded = true }).dial()
	request, buffer := []byte(head("GET", "/")), make([]byte, 4096)
	allocations := testing.AllocsPerRun(500, func() {
		_, _ = s.Write(request)
		if n, err := s.Read(buffer); !bytes.HasPrefix(buffer[:n], []byte("HTTP/1.1 200")) {
			t.Fatalf("got %q, error %v", buffer[:n], err)
		}
	})
	if allocations > 2 {
		t.Errorf("a request makes %g allocations, beside the one that crypto/tls makes for each end's read", allocations-2)
	}
}

// A goroutine whose request has once outgrown 4 KiB keeps 8. It is not parallel, because it watches all stacks.
func TestAnIdleConnectionKeepsASmallStack(t *testing.T) {
	const connections, most = 500, 6 << 10
	w := start(t, service("HTTP", serve(t, says("hi")).address), func(w *world) { w.unrecorded = true })
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	for range connections {
		w.dial().send(head("GET", "/")).answer().is(t, 200, "hi")
	}
	runtime.ReadMemStats(&after)
	if each := (int(after.StackInuse) - int(before.StackInuse)) / connections; each > most {
		t.Errorf("each connection keeps %d bytes of stack", each)
	}
}
