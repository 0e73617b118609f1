package harness

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"
)

// Client is a process that sends traffic when it is told to.
type Client struct {
	*Process
	*Caller
}

// Caller tells a process that runs RunClient what to send.
type Caller struct {
	t        testing.TB
	requests io.WriteCloser
	pipe     *os.File
	results  *json.Decoder
	load     Request
}

// Client starts one as a workload, with flags of "shunt exec".
func (n *Network) Client(flags ...string) *Client {
	n.t.Helper()
	return n.startClient(slices.Concat([]string{n.node.Program, "exec"}, flags, []string{"--"}))
}

// Bystander starts a client in the node's Home, with no part for shunt.
func (n *Network) Bystander() *Client {
	n.t.Helper()
	return n.startClient(nil)
}

func (n *Network) startClient(wrapper []string) *Client {
	n.t.Helper()
	self, err := os.Executable()
	Must(n.t, err)
	args := slices.Concat(wrapper, []string{self, ClientArgument})
	cmd := exec.Command(args[0], args[1:]...)
	c := new(Client)
	c.Caller = NewCaller(n.t, cmd, func() { c.Process = n.Spawn(cmd) })
	return c
}

// NewCaller connects to a command's input and output, and has start start it.
func NewCaller(t testing.TB, cmd *exec.Cmd, start func()) *Caller {
	t.Helper()
	requests, err := cmd.StdinPipe()
	Must(t, err)
	pipe, stdout, err := os.Pipe()
	Must(t, err)
	cmd.Stdout = stdout
	start()
	c := &Caller{t: t, requests: requests, pipe: pipe, results: json.NewDecoder(pipe)}
	_ = stdout.Close() // A client that dies then shows at once.
	c.Send(Request{})  // Its answer shows that it has been enrolled.
	return c
}

// Send returns once a request has been carried out.
func (c *Caller) Send(r Request) (result Result) {
	c.t.Helper()
	Must(c.t, json.NewEncoder(c.requests).Encode(r))
	_ = c.pipe.SetReadDeadline(time.Now().Add(2 * Patience))
	if err := c.results.Decode(&result); err != nil {
		c.t.Fatalf("the client did not carry out %+v: %v", r, err)
	}
	return result
}

// Expect fails the test unless a URL gives one answer, several times over.
func (c *Caller) Expect(url, answer string) Result {
	c.t.Helper()
	result := c.Send(Request{URL: url, Times: 4})
	if !result.Only(answer) {
		c.t.Fatalf("%s: want only %q, got %+v", url, answer, result)
	}
	return result
}

// Await waits until a URL gives one answer.
func (c *Caller) Await(url, answer string) {
	c.t.Helper()
	Eventually(c.t, func() error {
		result := c.Send(Request{URL: url, Times: 4})
		return Unless(result.Only(answer), "%s: want only %q, got %+v", url, answer, result)
	})
}

// Repeat starts to send a request over and over.
func (c *Caller) Repeat(r Request) {
	c.t.Helper()
	r.Load = max(r.Load, 1)
	c.load = r
	c.Send(r)
}

// Load is Repeat that returns the client.
func (c *Client) Load(r Request) *Client {
	c.Caller.t.Helper()
	c.Repeat(r)
	return c
}

// Stop ends the Load, and fails the test unless it had some answers and none but these. It returns their number.
func (c *Caller) Stop(answers ...string) (total int) {
	c.t.Helper()
	result := c.Send(Request{})
	for answer, count := range result.Answers {
		if total += count; !slices.Contains(answers, answer) {
			c.t.Errorf("%+v: want only %q, got %+v", c.load, answers, result)
		}
	}
	if total == 0 {
		c.t.Errorf("%+v: nothing was sent", c.load)
	}
	return total
}

// Close ends the process, and with it its connections.
func (c *Client) Close() {
	c.Caller.t.Helper()
	_ = c.requests.Close()
	c.Succeeds()
	_ = c.pipe.Close()
}
