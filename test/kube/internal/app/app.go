// Package app is the program of the test pods. It answers requests with its name, and sends requests when told to.
package app

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"shunt/test/internal/streams"
)

// ControlPort takes the orders, at the paths below. It answers in JSON.
const ControlPort = "7000"

// The paths of the control port.
const (
	InfoPath          = "/info"           // Answers with an Info.
	SendPath          = "/send"           // Takes an Order, and answers with a Tally.
	StartLoadPath     = "/load/start"     // Takes a list of Orders, and repeats them.
	StopLoadPath      = "/load/stop"      // Answers with the load's Tally.
	OpenStreamsPath   = "/streams/open"   // Takes the URLs of streams.Open, and answers with its error.
	FinishStreamsPath = "/streams/finish" // Answers with their streams.Report.
	SetReadyPath      = "/ready/set"      // Takes what the readiness probe is to find.
	ReadyPath         = "/ready"          // Is for the readiness probe.
)

// Info describes a running program.
type Info struct {
	// UID is the pod's.
	UID string
	// First is the answer to the request that it sent before it did anything else.
	First Tally
	// Window is how long it had to repeat that request until it was steered. It is negative while it still does.
	Window time.Duration
}

// quiet is how long a program that was told to end must go without a request, if it ever had one.
const quiet = 3 * time.Second

type program struct {
	name             string
	info             Info
	window           atomic.Int64
	unready, leaving atomic.Bool
	requests         atomic.Int64

	mu       sync.Mutex
	stopLoad func() Tally
	streams  *streams.Set
}

// Run asks for the URL first, if there is one, and then serves the ports 8080 and 9090, the second by UDP too, and streams on 9191.
// Once the context ends it behaves as a careful server does: it asks clients to
// close their connections, and returns when they have stopped calling.
func Run(ctx context.Context, name, uid, first string) error {
	p := &program{name: name, info: Info{UID: uid, First: Tally{}}, stopLoad: startLoad(nil)}
	if first != "" {
		p.askFirst(Order{URL: first, Count: 1})
	}
	failed := make(chan error, 5)
	socket, err := net.ListenPacket("udp", ":9090")
	if err != nil {
		return err
	}
	go func() { failed <- p.answerDatagrams(socket) }()
	forStreams, err := net.Listen("tcp", ":9191")
	if err != nil {
		return err
	}
	go func() { failed <- streams.Serve(forStreams) }()
	for _, port := range []string{"8080", "9090", ControlPort} { // The probe's port opens last.
		l, err := net.Listen("tcp", ":"+port)
		if err != nil {
			return err
		}
		var handler http.Handler = http.HandlerFunc(p.answer)
		if port == ControlPort {
			handler = p.control()
		}
		go func() { failed <- http.Serve(l, handler) }()
	}
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	p.leaving.Store(true)
	// It counts steps, so that a stall of the whole machine does not pass for quiet.
	const steps = 20
	for seen, idle := p.requests.Load(), 0; seen > 0 && idle < steps; idle++ {
		time.Sleep(quiet / steps)
		if now := p.requests.Load(); now != seen {
			seen, idle = now, 0
		}
	}
	return nil
}

// askFirst goes on asking in the background, for at most a minute, if its request is not steered.
func (p *program) askFirst(o Order) {
	start := time.Now()
	if o.send(p.info.First); p.info.First[Unsteered] == 0 {
		return
	}
	p.window.Store(-1)
	go func() {
		for ; time.Since(start) < time.Minute; time.Sleep(10 * time.Millisecond) {
			tally := Tally{}
			if o.send(tally); tally[Unsteered]+tally.Failures() == 0 {
				p.window.Store(int64(time.Since(start)))
				return
			}
		}
	}()
}

func (p *program) answer(w http.ResponseWriter, r *http.Request) {
	p.requests.Add(1)
	if p.leaving.Load() {
		w.Header().Set("Connection", "close")
	}
	from, _, _ := net.SplitHostPort(r.RemoteAddr)
	fmt.Fprintln(w, p.name, from)
}

func (p *program) control() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc(ReadyPath, func(w http.ResponseWriter, _ *http.Request) {
		if p.unready.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	handle(mux, InfoPath, func(struct{}) Info {
		info := p.info
		info.Window = time.Duration(p.window.Load())
		return info
	})
	handle(mux, SetReadyPath, func(ready bool) bool { return !p.unready.Swap(!ready) })
	handle(mux, SendPath, func(o Order) Tally {
		tally := Tally{}
		o.send(tally)
		return tally
	})
	handle(mux, StartLoadPath, p.replaceLoad)
	handle(mux, StopLoadPath, func(struct{}) Tally { return p.replaceLoad(nil) })
	handle(mux, OpenStreamsPath, p.openStreams)
	handle(mux, FinishStreamsPath, p.finishStreams)
	return mux
}

func (p *program) openStreams(urls []string) (failure string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var err error
	if p.streams, err = streams.Open(urls...); err != nil {
		return err.Error()
	}
	return ""
}

func (p *program) finishStreams(struct{}) streams.Report {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.streams == nil {
		return streams.Report{Failures: "none is open"}
	}
	defer func() { p.streams = nil }()
	return p.streams.Finish()
}

// replaceLoad returns the tally of the load that ran until now.
func (p *program) replaceLoad(orders []Order) Tally {
	p.mu.Lock()
	defer p.mu.Unlock()
	tally := p.stopLoad()
	p.stopLoad = startLoad(orders)
	return tally
}

func handle[In, Out any](mux *http.ServeMux, path string, f func(In) Out) {
	mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		var in In
		if err := json.NewDecoder(r.Body).Decode(&in); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		_ = json.NewEncoder(w).Encode(f(in)) // The caller notices a cut answer.
	})
}
