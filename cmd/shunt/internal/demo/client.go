package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// The addresses of examples/demo.
const (
	dbAddress  = "10.96.0.1:5432"
	webAddress = "10.96.0.2:80"
)

const patience = 10 * time.Second

// order is the traffic that a client sends: connections to the database, or requests if Path is set.
type order struct {
	Times  int
	Path   string
	Header http.Header
	// PerSecond, in place of Times, sends it until the client is stopped.
	PerSecond int
	// Namespace and App name the workload, if they are set.
	Namespace, App string
}

// tally is what came of an order.
type tally struct {
	// Answers counts the versions that answered, and the statuses other than 200.
	Answers map[string]int
	// Direct counts the connections that the backend accepted from the client's own socket.
	Direct int
}

// runClient is an ordinary client, which knows nothing of shunt.
func runClient(ctx context.Context, stdin io.Reader, stdout io.Writer) error {
	var o order
	if err := json.NewDecoder(stdin).Decode(&o); err != nil {
		return err
	}
	t := tally{Answers: map[string]int{}}
	send := t.request
	if o.Path == "" {
		send = t.connect
	}
	if o.PerSecond > 0 {
		repeat(ctx, o, send)
	}
	for range o.Times {
		if err := send(ctx, o); err != nil {
			return err
		}
	}
	return json.NewEncoder(stdout).Encode(t)
}

func (t *tally) connect(ctx context.Context, _ order) error {
	conn, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", dbAddress)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(patience))
	var version, peer string
	if _, err := fmt.Fscan(conn, &version, &peer); err != nil {
		return err
	}
	if t.Answers[version]++; peer == conn.LocalAddr().String() {
		t.Direct++
	}
	return nil
}

func (t *tally) request(ctx context.Context, o order) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+webAddress+o.Path, nil)
	if err != nil {
		return err
	}
	request.Header = o.Header
	response, err := (&http.Client{Timeout: patience}).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		body = fmt.Append(nil, response.StatusCode)
	}
	t.Answers[string(body)]++
	return err
}
