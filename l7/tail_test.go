package l7_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/l7"
)

// long is more than a socket that is not read takes, and less than the proxy's socket holds for it.
const long = 500_000

var longAnswer = fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", long, strings.Repeat("x", long))

func TestAWholeRequestOutlivesItsClient(t *testing.T) {
	t.Parallel()
	headSize, gone, got := make(chan int, 1), make(chan struct{}), make(chan int64, 1)
	w := start(t, service("HTTP", script(t, func(s *socket) {
		headSize <- len(s.through("\r\n\r\n"))
		<-gone
		n, _ := io.Copy(io.Discard, s.in)
		got <- n
	})))
	copies := make(chan int, 1)
	watched := w.NewNetwork(func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
		conn, err := dialLoopback(ctx, address)
		if err != nil {
			return nil, err
		}
		raw, _ := conn.(syscall.Conn).SyscallConn()
		return conn, raw.Control(func(fd uintptr) {
			copied, _ := unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0)
			copies <- copied
		})
	})
	s := dial(t, w.door(l7.Peer{Network: watched})).send(head("POST", "/", fmt.Sprint("Content-Length: ", long)) + strings.Repeat("x", long))
	backend, whole := await(t, "the dial", copies), await(t, "the head", headSize)+long
	eventually(t, "the proxy has written the whole request", func() bool {
		info, err := unix.GetsockoptTCPInfo(backend, unix.IPPROTO_TCP, unix.TCP_INFO)
		must(t, err)
		return int(info.Bytes_sent-info.Bytes_retrans)+int(info.Notsent_bytes) >= whole
	})
	must(t, unix.Close(backend))
	must(t, s.Close())
	equal(t, "the reason", w.record("/").Reason, "client_gone")
	close(gone)
	equal(t, "the bytes at the backend", await(t, "the backend has read", got), long)
}

func TestAPipelinedFailureSparesTheAnswerBefore(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", script(t, func(s *socket) {
		s.takeRequest()
		s.send(longAnswer).takeRequest()
		s.send(halfAnswer)
	})))
	s := w.dial().send(head("GET", "/whole") + head("GET", "/cut"))
	w.record("/whole")
	s.answer().is(t, 200, strings.Repeat("x", long))
	equal(t, "a reset after it", s.endsInReset(), true)
}

func TestAProbeDoesNotMakeACutBodyLookWhole(t *testing.T) {
	t.Parallel()
	probed := make(chan struct{})
	w := start(t, service("HTTP", script(t, func(s *socket) {
		s.takeRequest()
		s.send(halfAnswer)
		<-probed
	})))
	s := w.dial().send(head("GET", "/"))
	s.through("half\r\n")
	must(t, s.Conn.(interface{ CloseWrite() error }).CloseWrite())
	equal(t, "the probe", s.through("0"), "0")
	close(probed)
	equal(t, "what follows the 0", s.rest(), "1")
}

func TestATunnelThatTheBackendDoesNotReadEnds(t *testing.T) {
	t.Parallel()
	ended := make(chan struct{})
	defer close(ended)
	w := start(t, service("HTTP", script(t, func(s *socket) {
		s.takeRequest()
		s.send(switched)
		<-ended
	})), impatient)
	s := w.dial().send(head("GET", "/", "Connection: upgrade", "Upgrade: echo"))
	s.through("\r\n\r\n")
	go func() { _, _ = io.Copy(s.Conn, new(filler)) }()
	equal(t, "the reason", w.record("/").Reason, "idle_timeout")
}

func TestRoutesOfOneNameAreNoLoop(t *testing.T) {
	t.Parallel()
	w := ring(t, 1, func(next string) string {
		last := strings.ReplaceAll(strings.Replace(service("HTTP", serve(t, says("arrived")).address), "name: app", "name: last", 1), "app.test", "last.test")
		return service("HTTP", next) + last + atGateway(plainServer, `http: [
   {name: web, match: [{headers: {checked: {exact: once}}}], route: [{destination: {host: last.test}}]},
   {name: web, headers: {request: {set: {checked: once}}}, `+toApp+"}]")
	})[0]
	w.client(h1).get("/").is(t, 200, "arrived")
}
