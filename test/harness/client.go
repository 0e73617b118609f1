package harness

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"shunt/test/internal/streams"
)

// ClientArgument makes the test binary a Client's process.
const ClientArgument = "harness-client"

// Request is traffic for a Client to send.
type Request struct {
	// URL has the scheme http, h2c, tcp or udp, or is dns://RESOLVER/NAME or dns+tcp://RESOLVER/NAME, whose answer is an address.
	URL    string
	Header http.Header
	// Times is how often it is sent, at least once.
	Times int
	// Reuse keeps the connection for the client's next such request, which fails if it has been closed unannounced.
	// Otherwise each has a connection of its own. It is not for tcp.
	Reuse bool
	// Unconnected sends datagrams with sendto. An answer from any address but the URL's is then an error.
	Unconnected bool
	// CheckPeer makes it an error if getpeername does not give the URL's address, as for a program that checks. It is not for h2c.
	CheckPeer bool
	// Hold leaves each connection open until the client ends.
	Hold bool
	// Load, if above zero, sends from that many goroutines at once, until Stop or for ten minutes.
	Load int
	// Streams, in place of all that, is for Caller.OpenStreams.
	Streams []string
}

// Result is what came of a Request.
type Result struct {
	// Answers counts, for each time, the name of the backend, or the status if that is not 200, or "error".
	Answers map[string]int
	// Sources counts the IP addresses that the backends saw, and Locals those that getsockname gave.
	Sources, Locals map[string]int
	// Direct counts the answers for which the backend's peer was the client's own socket.
	Direct int
	// Error is the first one.
	Error string
	// Streams is for Caller.FinishStreams.
	Streams streams.Report
}

// Only reports whether every time had the one answer.
func (r Result) Only(answer string) bool { return len(r.Answers) == 1 && r.Answers[answer] > 0 }

// RunClient carries out the Requests on standard input. An empty one ends a load.
func RunClient() {
	requests := make(chan Request)
	go func() {
		defer close(requests)
		for decoder := json.NewDecoder(os.Stdin); ; {
			var r Request
			if decoder.Decode(&r) != nil {
				return
			}
			requests <- r
		}
	}()
	kept, held := &sender{}, []*sender{}
	for r := range requests {
		t := &tally{Result: Result{Answers: map[string]int{}, Sources: map[string]int{}, Locals: map[string]int{}}}
		switch {
		case len(r.Streams) > 0:
			t.Result = holdStreams(r.Streams, func() { _ = json.NewEncoder(os.Stdout).Encode(Result{}) }, requests)
		case r.URL == "":
		case r.Load > 0:
			_ = json.NewEncoder(os.Stdout).Encode(Result{})
			load(r, t, requests)
		case r.Hold:
			r.Reuse = true
			for range max(r.Times, 1) {
				held = append(held, new(sender))
				t.add(held[len(held)-1].send(r))
			}
		default:
			for range max(r.Times, 1) {
				t.add(kept.send(r))
			}
		}
		_ = json.NewEncoder(os.Stdout).Encode(t.Result)
	}
}

func load(r Request, t *tally, stop <-chan Request) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	var senders sync.WaitGroup
	for range r.Load {
		senders.Go(func() {
			// The pause leaves the machine to the daemon, and lets connections be idle for a moment.
			s := new(sender)
			defer s.close()
			for t.add(s.send(r)); ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
				t.add(s.send(r))
			}
		})
	}
	<-stop
	cancel()
	senders.Wait()
}

type tally struct {
	mu sync.Mutex
	Result
}

func (t *tally) add(line string, local net.Addr, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		t.Answers["error"]++
		t.Error = cmp.Or(t.Error, err.Error())
		return
	}
	name, peer, _ := strings.Cut(strings.TrimSpace(line), " ")
	t.Answers[name]++
	if source, err := netip.ParseAddrPort(peer); err == nil {
		t.Sources[source.Addr().String()]++
	}
	if own, err := netip.ParseAddrPort(local.String()); err == nil {
		t.Locals[own.Addr().String()]++
	}
	if peer == local.String() {
		t.Direct++
	}
}

// sender speaks HTTP/1.1 by hand, since net/http would hide a closed connection by trying another.
type sender struct {
	conn   net.Conn
	reader *bufio.Reader
	h2     *http.Transport
}

func (s *sender) send(r Request) (line string, local net.Addr, err error) {
	target, err := url.Parse(r.URL)
	if err != nil {
		return "", nil, err
	}
	if !r.Reuse {
		s = new(sender)
		defer s.close()
	}
	request := &http.Request{Method: http.MethodGet, URL: target, Header: r.Header, Host: r.Header.Get("Host")}
	if target.Scheme == "h2c" {
		return s.sendH2(request)
	}
	if s.conn == nil {
		if s.conn, err = dial(target, r.Unconnected); err != nil {
			return "", nil, err
		}
		s.reader = bufio.NewReader(s.conn)
	}
	_ = s.conn.SetDeadline(time.Now().Add(Patience))
	switch target.Scheme {
	case "http":
		if err = request.Write(s.conn); err == nil {
			line, err = readAnswer(http.ReadResponse(s.reader, request))
		}
	case "udp":
		if _, err = s.conn.Write([]byte("?")); err == nil {
			line, err = s.reader.ReadString('\n')
		}
	case "dns", "dns+tcp":
		line, err = lookUp(s.conn, strings.TrimPrefix(target.Path, "/"))
	default:
		line, err = s.reader.ReadString('\n')
	}
	if local = s.conn.LocalAddr(); err == nil && r.CheckPeer {
		err = checkPeer(s.conn, addressOf(target))
	}
	// As any client must, it opens another connection after one that failed or was told to close.
	if err != nil || strings.HasSuffix(line, closing) {
		s.close()
	}
	return strings.TrimSuffix(line, closing), local, err
}

// closing marks an answer that said "Connection: close".
const closing = "\x00"

func (s *sender) sendH2(request *http.Request) (line string, local net.Addr, err error) {
	if s.h2 == nil {
		s.h2 = &http.Transport{Protocols: new(http.Protocols)}
		s.h2.Protocols.SetUnencryptedHTTP2(true)
	}
	if request.URL.Scheme = "http"; request.Header == nil {
		request.Header = http.Header{}
	}
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(c httptrace.GotConnInfo) { local = c.Conn.LocalAddr() }})
	line, err = readAnswer(s.h2.RoundTrip(request.WithContext(ctx)))
	return line, local, err
}

func readAnswer(response *http.Response, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		body = fmt.Append(nil, response.StatusCode)
	}
	if response.Close {
		body = append(body, closing...)
	}
	return string(body), err
}

func (s *sender) close() {
	if s.conn != nil {
		_ = s.conn.Close()
	}
	if s.h2 != nil {
		s.h2.CloseIdleConnections()
	}
	*s = sender{}
}
