// Package streams keeps checksummed streams open through the proxy, and tells whether every byte arrived.
//
// Each direction is a run of blocks, each with the checksum of all the data so far. An empty block and a FIN end it.
package streams

import (
	"bufio"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	mathrand "math/rand/v2"
	"net"
	"sync"
	"time"
)

const (
	// maxBlock is large enough to make the proxy splice.
	maxBlock = 128 << 10
	// patience bounds each stage: the opening, and the end.
	patience = time.Minute
)

// mode is what a stream does between its first blocks and its last.
type mode string

const (
	busy mode = "busy"
	idle mode = "idle"
	// stalled has both sides write all that they can, and neither read.
	stalled mode = "stalled"
	// In these, one side has ended its data, and the other is busy.
	clientEnded mode = "client-ended"
	serverEnded mode = "server-ended"
)

var modes = []mode{busy, idle, stalled, clientEnded, serverEnded}

var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 4*maxBlock)
	_, _ = rand.Read(data)
	return data
})

// end is either end of a stream.
type end struct {
	socket *net.TCPConn
	// out and in are the socket, or TLS over it.
	out io.Writer
	in  *bufio.Reader

	sentSum, receivedSum uint32
	sent, received       int64
}

func newEnd(conn net.Conn) *end {
	_ = conn.SetDeadline(time.Now().Add(patience))
	return &end{socket: conn.(*net.TCPConn), out: conn, in: bufio.NewReader(conn)}
}

func (e *end) send(size int) error {
	data := noise()[mathrand.N(len(noise())-size):][:size]
	e.sentSum = crc32.Update(e.sentSum, crc32.IEEETable, data)
	e.sent += int64(size)
	block := binary.BigEndian.AppendUint32(make([]byte, 0, size+8), uint32(size))
	_, err := e.out.Write(binary.BigEndian.AppendUint32(append(block, data...), e.sentSum))
	return err
}

func (e *end) receive() (size uint32, err error) {
	if err := binary.Read(e.in, binary.BigEndian, &size); err != nil {
		return 0, err
	} else if size > maxBlock {
		return 0, fmt.Errorf("a block claims %d bytes", size)
	}
	block := make([]byte, size+4)
	if _, err := io.ReadFull(e.in, block); err != nil {
		return 0, err
	}
	if e.receivedSum = crc32.Update(e.receivedSum, crc32.IEEETable, block[:size]); e.receivedSum != binary.BigEndian.Uint32(block[size:]) {
		return 0, errors.New("the checksum is wrong")
	}
	e.received += int64(size)
	return size, nil
}

// greet exchanges the first blocks.
func (e *end) greet() error {
	if err := e.send(100); err != nil {
		return err
	}
	_, err := e.receive()
	return err
}

// run carries a stream from its first blocks to its end, which begins when finish is closed.
func (e *end) run(m mode, endsEarly bool, finish <-chan struct{}) error {
	defer e.socket.Close()
	_ = e.socket.SetDeadline(time.Time{})
	var sending, receiving error
	var both sync.WaitGroup
	both.Go(func() { sending = e.sendAll(m, endsEarly, finish) })
	both.Go(func() {
		if m == stalled {
			<-finish
		}
		receiving = e.receiveAll()
	})
	<-finish
	_ = e.socket.SetDeadline(time.Now().Add(patience))
	both.Wait()
	if err := errors.Join(sending, receiving); err != nil {
		return fmt.Errorf("%s, with %d bytes sent and %d received: %w", m, e.sent, e.received, err)
	}
	return nil
}

func (e *end) sendAll(m mode, endsEarly bool, finish <-chan struct{}) error {
	pause := map[mode]time.Duration{idle: time.Hour, stalled: time.Millisecond}[m]
	if pause == 0 {
		pause = 50 * time.Millisecond // That leaves the machine to the daemons.
	}
	for last := endsEarly; !last; {
		select {
		case <-finish:
			last = true
		case <-time.After(pause):
		}
		size := maxBlock
		if m != stalled {
			size = 1 + mathrand.N(maxBlock>>mathrand.N(12))
		}
		if err := e.send(size); err != nil {
			return err
		}
	}
	if err := e.send(0); err != nil {
		return err
	}
	return e.socket.CloseWrite()
}

func (e *end) receiveAll() error {
	for size := uint32(1); size > 0; {
		var err error
		if size, err = e.receive(); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return errors.New("the data ended in order before its last block")
		} else if err != nil {
			return err
		}
	}
	if _, err := e.in.ReadByte(); !errors.Is(err, io.EOF) {
		return fmt.Errorf("no FIN follows the last block: %w", err)
	}
	return nil
}
