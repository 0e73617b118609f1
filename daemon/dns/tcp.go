package dns

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/miekg/dns"
)

const (
	idleTimeout = 10 * time.Second
	// maxConns is shared among the workloads.
	maxConns = 1024
	// maxPipelined is how many queries of one connection are served at a time.
	maxPipelined = 8
)

// ServeConn answers the queries of a TCP connection until it ends or idles, or ctx ends. It closes the connection.
func (s *Server) ServeConn(ctx context.Context, conn net.Conn, from Asker) {
	s.ServeConnUntil(ctx, context.Background(), conn, from, nil)
}

// ServeConnUntil is ServeConn that also ends, between two queries, once leaving has. It then sends
// the answers that it owes, and calls pass, which may give the connection to another process.
func (s *Server) ServeConnUntil(ctx, leaving context.Context, conn net.Conn, from Asker, pass func()) {
	defer conn.Close()
	give, ok := s.takeSocket(s.conns, from.Workload)
	if !ok {
		s.failed.Add(1)
		return
	}
	defer give()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	var (
		serving sync.WaitGroup
		writing sync.Mutex
		room    = make(chan struct{}, maxPipelined)
	)
	defer serving.Wait()
	for {
		query, err := nextQuery(leaving, conn)
		if errors.Is(err, errLeaving) {
			if serving.Wait(); ctx.Err() == nil {
				pass()
			}
		}
		if err != nil {
			return
		}
		r := &request{raw: query, network: "tcp", from: from}
		if isTransfer(query) {
			serving.Wait()
			s.transfer(ctx, conn, r)
			return
		}
		room <- struct{}{}
		serving.Go(func() {
			defer func() { <-room }()
			reply := s.serve(ctx, r)
			writing.Lock()
			defer writing.Unlock()
			if reply == nil || send(conn, reply) != nil {
				cancel()
			}
		})
	}
}

var errLeaving = errors.New("the server is leaving")

// nextQuery returns errLeaving only if it has read nothing.
func nextQuery(leaving context.Context, conn net.Conn) ([]byte, error) {
	if leaving.Err() != nil {
		return nil, errLeaving
	}
	deadline, interrupted := time.Now().Add(idleTimeout), make(chan struct{})
	_ = conn.SetReadDeadline(deadline)
	stop := context.AfterFunc(leaving, func() {
		defer close(interrupted)
		_ = conn.SetReadDeadline(time.Unix(1, 0))
	})
	first := make([]byte, 1)
	_, err := io.ReadFull(conn, first)
	if !stop() {
		<-interrupted
		if _ = conn.SetReadDeadline(deadline); errors.Is(err, os.ErrDeadlineExceeded) {
			err = errLeaving
		}
	}
	if err != nil {
		return nil, err
	}
	return readMessage(io.MultiReader(bytes.NewReader(first), conn))
}

func isTransfer(query []byte) bool {
	_, end, err := dns.UnpackDomainName(query, headerSize)
	if err != nil || len(query) < end+2 {
		return false
	}
	qtype := binary.BigEndian.Uint16(query[end:])
	return qtype == dns.TypeAXFR || qtype == dns.TypeIXFR
}

// transfer relays a zone transfer, whose reply is any number of messages, until either side closes or the resolver idles.
func (s *Server) transfer(ctx context.Context, conn net.Conn, r *request) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	idle := time.AfterFunc(idleTimeout, cancel)
	defer idle.Stop()
	resolver, done, err := s.dial(ctx, r)
	if err != nil {
		_ = send(conn, s.relay(r, nil, err))
		return
	}
	defer done()
	s.forwarded.Add(1)
	_ = conn.SetReadDeadline(time.Time{})
	go func() {
		defer cancel()
		if writeMessage(resolver, r.raw) == nil {
			_, _ = io.Copy(resolver, conn)
		}
	}()
	for {
		reply, err := readMessage(resolver)
		if err != nil || send(conn, reply) != nil {
			return
		}
		idle.Reset(idleTimeout)
	}
}

func send(conn net.Conn, reply []byte) error {
	_ = conn.SetWriteDeadline(time.Now().Add(idleTimeout))
	return writeMessage(conn, reply)
}

func writeMessage(w io.Writer, message []byte) error {
	framed := binary.BigEndian.AppendUint16(make([]byte, 0, 2+len(message)), uint16(len(message)))
	_, err := w.Write(append(framed, message...))
	return err
}

// readMessage allocates for the bytes that arrive, whatever length is announced.
func readMessage(r io.Reader) ([]byte, error) {
	var prefix [2]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(prefix[:]))
	message, err := io.ReadAll(io.LimitReader(r, int64(size)))
	if err == nil && len(message) < size {
		err = io.ErrUnexpectedEOF
	}
	return message, err
}
