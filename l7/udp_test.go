package l7_test

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7"
)

// udpWorld is a UDP listener before two endpoints, which answer with their letter and the sender's address.
type udpWorld struct {
	*world
	server    *l7.UDPServer
	port      uint16
	endpoints []netip.AddrPort
}

func listenUDP(t *testing.T, network, address string) (*net.UDPConn, netip.AddrPort) {
	socket, err := net.ListenPacket(network, address)
	must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket.(*net.UDPConn), socket.LocalAddr().(*net.UDPAddr).AddrPort()
}

func startUDP(t *testing.T, network string, listener model.UDPListener, policy model.TrafficPolicy) *udpWorld {
	w := &udpWorld{world: start(t, service("HTTP", deadAddress(t)))}
	s := &model.Service{Name: "app.test", Capture: model.CaptureNever, Policy: policy, Ports: []model.Port{{Number: 80, Transport: model.UDP}}}
	for _, name := range []string{"a", "b"} {
		socket, address := listenUDP(t, "udp4", "127.0.0.1:0")
		w.endpoints, s.Endpoints = append(w.endpoints, address), append(s.Endpoints, model.Endpoint{Address: address.Addr(), Port: address.Port()})
		go func() {
			for buffer := make([]byte, 64); ; {
				_, from, err := socket.ReadFrom(buffer)
				if err != nil {
					return
				}
				_, _ = socket.WriteTo(fmt.Append(nil, name, " ", from), from)
			}
		}()
	}
	socket, address := listenUDP(t, network, ":0")
	listener.Name, listener.Address, w.port = "udp", address, address.Port()
	listener.Routes = []*model.StreamRoute{{Destinations: []model.WeightedDestination{{Destination: model.Destination{Host: s.Name}}}}}
	planner, _ := plan.Build(&model.Config{Services: []*model.Service{s}, UDPListeners: []*model.UDPListener{&listener}}, plan.Options{})
	w.plan = planner.Plan()
	w.Apply(w.plan)
	var err error
	w.server, err = w.NewUDPServer(socket, address, w.network, 1)
	must(t, err)
	done := make(chan struct{})
	go func() { w.server.Serve(); close(done) }()
	t.Cleanup(func() {
		_ = socket.SetReadDeadline(time.Now())
		await(t, "the server ends", done)
		equal(t, "sessions at the end", w.server.Report().Sessions, 0)
	})
	return w
}

// dial connects to an address that is not the one which the kernel would answer from.
func (w *udpWorld) dial() net.Conn {
	conn, err := net.Dial("udp", fmt.Sprint("127.0.0.9:", w.port))
	must(w.t, err)
	w.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (w *udpWorld) ask(conn net.Conn) string {
	w.t.Helper()
	_, err := conn.Write([]byte("hello"))
	must(w.t, err)
	buffer := make([]byte, 64)
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	n, err := conn.Read(buffer)
	must(w.t, err)
	return string(buffer[:n])
}

func TestAUDPSessionKeepsItsEndpointWhileThatIsHealthy(t *testing.T) {
	for _, network := range []string{"udp4", "udp"} {
		parallel(t, network, func(t *testing.T) {
			w := startUDP(t, network, model.UDPListener{}, model.TrafficPolicy{Pool: &model.Pool{Limits: model.Limits{MaxConnections: 2}}})
			one, other := w.dial(), w.dial()
			first, second := w.ask(one), w.ask(other)
			equal(t, "two clients share an endpoint", first[0] == second[0], false)
			w.Apply(w.plan)
			equal(t, "the next answer", w.ask(one), first)

			_, err := w.dial().Write(nil)
			must(t, err)
			eventually(t, "a third session is refused", func() bool { return w.server.Report().Dropped == 1 })

			c := *w.plan.Clusters["app.test:80@udp"]
			c.Findings = map[netip.AddrPort]plan.Finding{w.endpoints[first[0]-'a']: {Fitness: model.Unhealthy}}
			w.UpdateClusters([]*plan.Cluster{&c})
			equal(t, "the endpoint after a failure", w.ask(one)[0], second[0])
			equal(t, "the other's answer", w.ask(other), second)
			w.settle(1)
			r := w.records.all()[0]
			equal(t, "the ended session's record", fmt.Sprint(r.Protocol, r.ReceivedBytes, r.SentBytes), fmt.Sprint("UDP", 10, 2*len(first)))
		})
	}
}

func TestUDPBalancing(t *testing.T) {
	letters := func(w *udpWorld, conn func() net.Conn) (all string) {
		for range 8 {
			all += w.ask(conn())[:1]
		}
		return all
	}
	parallel(t, "each datagram", func(t *testing.T) {
		w := startUDP(t, "udp4", model.UDPListener{PerDatagram: true}, model.TrafficPolicy{})
		conn := w.dial()
		equal(t, "datagrams to a", strings.Count(letters(w, func() net.Conn { return conn }), "a"), 4)
		equal(t, "sessions", w.server.Report().Sessions, 2)
	})
	parallel(t, "by source", func(t *testing.T) {
		w := startUDP(t, "udp4", model.UDPListener{HashSource: true}, model.TrafficPolicy{Balancer: &model.Balancer{Algorithm: model.Maglev}})
		equal(t, "one address has one endpoint", strings.Count(letters(w, w.dial), "a")%8, 0)
	})
	parallel(t, "idle", func(t *testing.T) {
		w := startUDP(t, "udp4", model.UDPListener{IdleTimeout: 10 * time.Millisecond}, model.TrafficPolicy{})
		_, err := w.dial().Write(nil)
		must(t, err)
		w.settle(1)
		equal(t, "sessions", w.server.Report().Sessions, 0)
	})
}

func TestADatagramThatComesRoundIsDropped(t *testing.T) {
	t.Parallel()
	w := startUDP(t, "udp4", model.UDPListener{}, model.TrafficPolicy{Pool: &model.Pool{Limits: model.Limits{MaxConnections: 8}}})
	c := *w.plan.Clusters["app.test:80@udp"]
	c.Endpoints = []plan.Endpoint{{Address: netip.AddrPortFrom(w.endpoints[0].Addr(), w.port), Weight: 1}}
	w.UpdateClusters([]*plan.Cluster{&c})
	_, err := w.dial().Write([]byte("hello"))
	must(t, err)
	eventually(t, "the datagram is dropped", func() bool { return w.server.Report().Dropped == 1 })
	equal(t, "sessions", w.server.Report().Sessions, 1)
}
