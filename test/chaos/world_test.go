package chaos

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"shunt/config"
	"shunt/l7"
	"shunt/l7/accesslog"
)

// The workloads.
const (
	victimAccount = iota + 1
	bystanderAccount
)

// world is one scenario's proxy, backends and clients.
type world struct {
	scenario
	identity *identity
	trap     *trap
	proxy    *l7.Proxy
	peer     l7.Peer
	far      *farEnd
	// door stands for the kernel's redirect. dialling is held from a connect to its accept.
	door     net.Listener
	dialling sync.Mutex
	// gauge serves only to measure what is left of a tight budget.
	app, gauge *backend
	// logged says that the proxy is done with the victim.
	logged atomic.Bool
	// released lets the held bystander have its answer.
	released event

	readers   sync.WaitGroup
	listeners list[net.Listener]
	taps      list[*tap]
	exchanges list[*exchange]
	// notes may explain the problems.
	problems, notes list[string]
}

func (w *world) start() {
	w.door, w.app = w.listen(false), w.newBackend(w.backend, w.backendTLS, w.trap)
	if w.tight {
		w.gauge = w.newBackend(http11, false, nil)
	}
	p, diagnostics := config.Load(config.Options{Identity: w.tunnel}, config.Input{Name: "rules.yaml", Data: []byte(w.rules())})
	if diagnostics.HasErrors() {
		w.fatal("%v\nin\n%s", diagnostics, w.rules())
	}
	w.peer = l7.Peer{Network: w.proxy.NewNetwork(w.dialBackend), Destination: serviceAddress, Caller: caller}
	if w.tunnel {
		w.startFarEnd(p)
	}
	if len(p.Listeners) > 0 {
		w.peer.Listener = p.Listeners[0].Address
	}
	w.proxy.Apply(p)
	w.proxy.Records().Listen(func(r *accesslog.Record) {
		if r.Path == "/victim" {
			w.logged.Store(true)
		}
		w.note("the", r)
	})
}

func (w *world) note(whose string, r *accesslog.Record) {
	if r.Reason != "" || r.Tries > 1 {
		w.notes.add(fmt.Sprintf("%s access log has: path=%s status=%d tries=%d reason=%s detail=%q", whose, r.Path, r.Status, r.Tries, r.Reason, r.Detail))
	}
}

func newWorld(s scenario, id *identity) *world {
	w := &world{scenario: s, identity: id, trap: newTrap(s.fault), released: newEvent()}
	options := l7.Options{Limits: s.limits(), Log: w.log()}
	if s.tunnel {
		options.Identities = id.store
	}
	w.proxy = l7.New(options)
	return w
}

func (w *world) log() *slog.Logger {
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: slog.LevelError}))
}

// Write takes the errors that the proxy logs, such as a panic.
func (w *world) Write(line []byte) (int, error) {
	w.problem("the proxy logged %s", line)
	return len(line), nil
}

// stop ends whatever a scenario that failed has left.
func (w *world) stop() {
	w.trap.lifted.fire()
	w.released.fire()
	if w.proxy.Close(); w.far != nil {
		w.far.Close()
	}
	for _, l := range w.listeners.all() {
		_ = l.Close()
	}
	for _, t := range w.taps.all() {
		t.reset()
	}
}

// listen takes a loopback address of the scenario's own, so that no stray dial finds a port that was used again.
func (w *world) listen(narrow bool) net.Listener {
	var c net.ListenConfig
	if c.SetMultipathTCP(false); narrow {
		c.Control = narrowly
	}
	l, err := c.Listen(context.Background(), "tcp", fmt.Sprintf("127.67.%d.%d:0", w.number/250%250, 1+w.number%250))
	w.must(err)
	w.listeners.add(l)
	return l
}

func (w *world) dialBackend(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
	if address == netip.AddrPortFrom(podAddress, l7.TunnelPort) {
		address = w.far.door.Addr().(*net.TCPAddr).AddrPort()
	}
	if !address.Addr().IsLoopback() {
		return nil, fmt.Errorf("%s is not on loopback", address)
	}
	var d net.Dialer
	if w.narrow {
		d.Control = narrowly
	}
	return d.DialContext(ctx, "tcp", address.String())
}

// dial returns once the proxy has the connection. Only the victim's has a trap.
func (w *world) dial(p protocol, account uint64, t *trap) *client {
	w.dialling.Lock()
	defer w.dialling.Unlock()
	var d net.Dialer
	slow := w.slow && t != nil
	if w.narrow || slow {
		d.Control = narrowly
	}
	conn, err := d.Dial("tcp", w.door.Addr().String())
	w.must(err)
	c := &client{world: w, protocol: p, tap: newTap(conn, atClient, t)}
	w.taps.add(c.tap)
	accepted, err := w.door.Accept()
	w.must(err)
	if slow {
		// Most of a large answer fits, and the kernel wakes its writer only when a third has gone.
		c.tap.slowUntil = time.Now().Add(crawl)
		w.must(accepted.(*net.TCPConn).SetWriteBuffer(largest / 3))
	} else if w.narrow {
		w.must(accepted.(*net.TCPConn).SetWriteBuffer(narrowBuffer))
	}
	peer := w.peer
	peer.Account, peer.Source = account, conn.LocalAddr().(*net.TCPAddr).AddrPort()
	w.proxy.Serve(accepted, peer)
	return c
}

// announce makes an exchange known to the backends. Its name is its path.
func (w *world) announce(name string, c call, change func(*exchange)) *exchange {
	place := 1 + 1009*len(w.exchanges.all())
	x := &exchange{
		call: c, name: name, path: "/" + name, arrived: newEvent(), uploaded: newEvent(),
		up: noise[place:][:c.upload.size], down: noise[place+500:][:c.download.size],
	}
	if c.grpc {
		x.down, x.messageEnds = asMessages(x.down)
	}
	if change != nil {
		change(x)
	}
	w.exchanges.add(x)
	return x
}

func (w *world) find(path string) *exchange {
	all := w.exchanges.all()
	if i := slices.IndexFunc(all, func(x *exchange) bool { return x.path == path }); i >= 0 {
		return all[i]
	}
	return nil
}

func (w *world) problem(format string, arguments ...any) {
	w.problems.add(fmt.Sprintf(format, arguments...))
}

// fatal ends the scenario. Like must, await and until, it is for the goroutine that plays it.
func (w *world) fatal(format string, arguments ...any) {
	w.problem(format, arguments...)
	runtime.Goexit()
}

func (w *world) must(err error) {
	if err != nil {
		w.fatal("the test itself failed: %v", err)
	}
}

// await waits for one event or the other.
func (w *world) await(what string, e event, or ...event) {
	other := append(or, e)[0]
	select {
	case <-e.done:
	case <-other.done:
	case <-time.After(*patience):
		w.fatal("waited in vain for this: %s", what)
	}
}

func (w *world) until(what string, holds func() bool) {
	if !eventually(holds) {
		w.fatal("waited in vain for this: %s", what)
	}
}

// list is a slice that is safe for concurrent use.
type list[T any] struct {
	mu    sync.Mutex
	items []T
}

func (l *list[T]) add(item T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.items = append(l.items, item)
}

func (l *list[T]) all() []T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clip(l.items)
}
