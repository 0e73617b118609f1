package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"shunt/internal/sandbox"
)

// roles are the other programs in this binary.
var roles = map[string]func(args []string) error{"client": runClient, "echo": runEcho}

type job string

const (
	// jobConnect opens a connection, has one byte echoed, and resets it, again and again.
	jobConnect job = "connect"
	// jobPing has one byte at a time echoed, and jobStream sends all it can.
	jobPing   job = "ping"
	jobStream job = "stream"
	// jobPace sends requests at a fixed Rate on Count connections.
	jobPace job = "pace"
	// jobHold sends a request on each of Count connections, and keeps them.
	jobHold job = "hold"
	// jobDownload fetches URL again and again.
	jobDownload job = "download"
	// jobChange renames a file, if there is one, and then asks for URL until the answer starts with Want.
	jobChange job = "change"
)

type order struct {
	Job                 job
	Addresses           []string
	URL, From, To, Want string
	Count, Rate         int
	Length              time.Duration
}

type result struct {
	Count          float64
	Took, P50, P99 time.Duration
	Error          string
}

// client is a process that carries out orders.
type client struct {
	process process
	in      *json.Encoder
	out     *json.Decoder
}

// quiet keeps Go's runtime from interrupting the blocking system calls that the roles make.
const quiet = "GODEBUG=asyncpreemptoff=1"

func (s *stage) startClient(ns *sandbox.Netns, steered bool) (*client, error) {
	cmd := s.load(steered, "env", quiet, s.self, "client")
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	started, err := s.start(ns, cmd)
	return &client{started, json.NewEncoder(in), json.NewDecoder(out)}, errors.Join(inErr, outErr, err)
}

func (s *stage) startEcho(ns *sandbox.Netns) error {
	cmd := s.load(false, "env", quiet, s.self, "echo")
	out, err := cmd.StdoutPipe()
	if err == nil {
		_, err = s.start(ns, cmd)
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

func runClient([]string) error {
	runtime.LockOSThread()
	debug.SetGCPercent(800)
	jobs := map[job]func(order) (result, error){
		jobConnect: connects, jobPing: pings, jobStream: stream, jobPace: pace, jobHold: hold, jobDownload: download, jobChange: change,
	}
	for orders := json.NewDecoder(os.Stdin); ; {
		var o order
		if err := orders.Decode(&o); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		r, err := jobs[o.Job](o)
		if err != nil {
			r.Error = fmt.Sprintf("%s: %v", o.Job, err)
		}
		if err := json.NewEncoder(os.Stdout).Encode(r); err != nil {
			return err
		}
	}
}
