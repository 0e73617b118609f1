package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"shunt/internal/sandbox"
)

// roles are the other programs in this binary.
var roles = map[string]func(args []string) error{"client": runClient, "echo": runEcho, "confine": runConfined}

type job string

const (
	// jobConnect opens a connection, has one byte echoed, and resets it.
	jobConnect job = "connect"
	// jobPing has one byte at a time echoed, and jobStream sends blocks.
	jobPing   job = "ping"
	jobStream job = "stream"
	// jobRequests keeps its connections busy, and jobSecure does that over TLS.
	jobRequests job = "requests"
	jobSecure   job = "secure"
	// jobPace sends requests at a fixed Rate.
	jobPace job = "pace"
	// jobHold has one answer on each of its connections in turn, and keeps them.
	jobHold job = "hold"
	// jobChange renames a file, if there is one, and then asks for its target until the answer starts with Want.
	jobChange job = "change"
)

func (j job) isHTTP() bool { return j == jobRequests || j == jobSecure || j == jobPace }

// order is a job to do Count times.
type order struct {
	Job   job
	Count int
	// Targets are addresses, or URLs with a port, which the connections share.
	Targets []string
	// Streams on each connection make it HTTP/2. Size is that of an answer's body.
	Connections, Streams, Size, Rate int
	// Close gives each request a connection of its own.
	Close, GRPC    bool
	From, To, Want string
}

type result struct {
	Count          int
	Took, P50, P99 time.Duration
	// Late is the share of answers that took a millisecond or more.
	Late  float64
	Error string
}

// client is a process that carries out orders.
type client struct {
	process process
	in      *json.Encoder
	out     *json.Decoder
}

// quiet keeps Go's runtime from interrupting the blocking system calls that the roles make.
const quiet = "GODEBUG=asyncpreemptoff=1"

// startClient returns once the client runs where it belongs. The kernel accounts for each level of cgroups at each
// switch of task, with or without shunt, so a client that is not steered sits as deep as one that is.
func (s *stage) startClient(ns *sandbox.Netns, v via) (*client, error) {
	args := []string{"env", quiet, s.self, "client"}
	if v.steering != nil {
		args = append(v.steering.workload(), args...)
	}
	cmd := s.pinned(s.loadCore, args...)
	c, err := attach(cmd, func() (process, error) { return s.start(ns, cmd) })
	if err == nil && v.steering == nil && !v.shallow {
		err = s.unsteered.Add(int(c.process))
	}
	return c, err
}

// attach starts a client's command, and waits for its greeting.
func attach(cmd *exec.Cmd, start func() (process, error)) (*client, error) {
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	started, err := start()
	if err := errors.Join(inErr, outErr, err); err != nil {
		return nil, err
	}
	if file, ok := out.(*os.File); ok {
		_ = file.Fd() // That makes it block, so that no poller's thread has to wake between two slices.
	}
	c := &client{started, json.NewEncoder(in), json.NewDecoder(out)}
	return c, c.out.Decode(new(result))
}

func (s *stage) startEcho(ns *sandbox.Netns) error {
	cmd := s.pinned(s.loadCore, "env", quiet, s.self, "echo")
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = s.startServer(ns, cmd)
	}
	if err == nil {
		_, err = bufio.NewReader(out).ReadString('\n')
	}
	return err
}

func (c *client) do(o order) (r result, err error) {
	if err = c.in.Encode(o); err == nil {
		err = c.out.Decode(&r)
	}
	if r.Error != "" {
		err = errors.New(r.Error)
	}
	return r, err
}

// worker does a job some times.
type worker func(count int) (result, error)

func newWorker(o order) (worker, error) {
	switch o.Job {
	case jobConnect:
		return connects(o), nil
	case jobPing:
		return onOneConnection(o, ping), nil
	case jobStream:
		return stream(o), nil
	case jobSecure:
		return secureRequests(o)
	case jobChange:
		return func(int) (result, error) { return change(o) }, nil
	}
	p, err := newPool(o)
	return map[job]worker{jobRequests: p.requests, jobPace: p.pace, jobHold: p.hold}[o.Job], err
}

// runClient keeps each order's worker, with its connections, for the next order that differs only in its count.
func runClient([]string) error {
	debug.SetGCPercent(800)
	workers := map[string]worker{}
	orders, results := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for r := (result{}); ; {
		var o order
		if err := results.Encode(r); err != nil {
			return err
		}
		err := orders.Decode(&o)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		count := o.Count
		o.Count = 0
		key := fmt.Sprint(o)
		if workers[key] == nil {
			workers[key], err = newWorker(o)
		}
		if err == nil {
			r, err = workers[key](count)
		}
		if err != nil {
			r.Error = fmt.Sprintf("%s: %v", o.Job, err)
		}
	}
}

func change(o order) (result, error) {
	began := time.Now()
	var err error
	if o.From != "" {
		err = os.Rename(o.From, o.To)
	}
	if err != nil {
		return result{}, err
	}
	for {
		answer, err := fetch(o.Targets[0])
		// An address that is not yet steered refuses.
		if errors.Is(err, syscall.ECONNREFUSED) {
			err = nil
		}
		if err != nil || strings.HasPrefix(answer, o.Want) {
			return result{Took: time.Since(began)}, err
		}
		if time.Since(began) > time.Minute {
			return result{}, errors.New("the change did not arrive")
		}
		// Requests back to back would take from the daemon the core that it plans on.
		time.Sleep(time.Millisecond)
	}
}
