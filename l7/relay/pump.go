package relay

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/l7/internal/wire"
)

const (
	bufferSize = 32 << 10
	// probeSize is all the buffer that a direction keeps while it waits on a TLS connection.
	probeSize = 512
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// A pump moves the bytes of one direction.
//
// Between sockets, small messages are copied, which is cheaper than splice for
// them. A read that fills the buffer shows a bulk transfer, and from then on
// the bytes go through a pipe until the source runs dry.
type pump struct {
	*Relay
	dst, src net.Conn
	stage    stage
	// whole says that the source has ended in order, and that all its data has been written.
	whole atomic.Bool
	total atomic.Int64
	// pending were read before the relay began or paused.
	pending []byte

	// The outcome of the last read of a socket: n bytes in buffer or pipe, or err.
	buffer *[bufferSize]byte
	pipe   *pipe
	n      int
	err    error
}

// run returns one error; io.EOF is the orderly end.
func (p *pump) run() (readErr, writeErr error) {
	p.takeReplay()
	// Only if they leave do they count as movement, or a stalled relay would last for as long as it is handed on.
	if pending := p.pending; len(pending) > 0 {
		p.pending = nil
		if err := p.send(pending); err != nil {
			return nil, err
		}
		p.touch()
	}
	if socket := rawSocket(p.src); socket != nil {
		return p.fromSocket(socket)
	}
	if bare, ok := p.src.(*wire.Conn); ok {
		return p.fromWire(bare)
	}
	return p.fromStream()
}

// fromWire holds no buffer while it waits.
func (p *pump) fromWire(src *wire.Conn) (readErr, writeErr error) {
	in := wire.NewReader(src)
	defer in.Unpin()
	for writeErr == nil {
		if err := in.Fill(); err != nil {
			return err, nil
		}
		writeErr = p.write(in.Buffered())
		in.Discard(len(in.Buffered()))
	}
	return nil, writeErr
}

func (p *pump) takeReplay() {
	if replay, ok := p.src.(*replayConn); ok {
		p.src, p.pending, replay.pending = replay.Conn, replay.pending, nil
	}
}

func rawSocket(conn net.Conn) syscall.RawConn {
	switch conn.(type) {
	case *net.TCPConn, *wire.Plain:
		if raw, err := conn.(syscall.Conn).SyscallConn(); err == nil {
			return raw
		}
	}
	return nil
}

func (p *pump) write(data []byte) error {
	if len(data) == 0 {
		return nil
	}
	p.touch()
	return p.send(data)
}

// send keeps what a pause leaves unwritten.
func (p *pump) send(data []byte) error {
	n, err := p.dst.Write(data)
	if p.total.Add(int64(n)); err != nil && p.isPause(err) {
		p.pending = bytes.Clone(data[n:])
	}
	return err
}

// keepPiped is that for the bytes in the pipe. If they cannot be had, the pause becomes a failure.
func (p *pump) keepPiped(err error) error {
	if !p.isPause(err) {
		return err
	}
	var lost error
	p.pending, lost = p.pipe.empty()
	return cmp.Or(lost, err)
}

func (p *pump) fromSocket(src syscall.RawConn) (readErr, writeErr error) {
	defer p.release()
	dst := rawSocket(p.dst)
	fill, drain := p.fill, p.drain
	for {
		if err := src.Read(fill); err != nil {
			return err, nil
		}
		switch {
		case p.err != nil:
			return p.err, nil
		case p.n == 0:
			return io.EOF, nil
		case p.pipe != nil:
			if err := dst.Write(drain); err != nil {
				return nil, p.keepPiped(err)
			}
			if p.err != nil {
				return nil, p.err
			}
		default:
			if err := p.write(p.buffer[:p.n]); err != nil {
				return nil, err
			}
			if p.n == bufferSize && dst != nil {
				p.release()
				p.pipe = takePipe() // Nil when descriptors are short, and copying goes on.
			}
		}
	}
}

// fill reads the socket once, and lets go of buffer and pipe if it must wait.
func (p *pump) fill(fd uintptr) (done bool) {
	for {
		var err error
		if p.pipe != nil {
			p.n, err = splice(int(fd), p.pipe.in, pipeSize)
			p.pipe.held = max(p.n, 0)
		} else {
			if p.buffer == nil {
				p.buffer = buffers.Get().(*[bufferSize]byte)
			}
			p.n, err = unix.Read(int(fd), p.buffer[:])
		}
		switch err {
		case unix.EINTR: //nolint:errorlint // A bare errno, on the hot path.
		case unix.EAGAIN:
			// Splice also stops short at urgent data, which only a read gets past.
			wasSplice := p.pipe != nil
			if p.release(); !wasSplice {
				return false
			}
		default:
			p.err = os.NewSyscallError("read", err)
			return true
		}
	}
}

// drain empties the pipe into the socket.
func (p *pump) drain(fd uintptr) (done bool) {
	for p.pipe.held > 0 {
		switch n, err := splice(p.pipe.out, int(fd), p.pipe.held); err {
		case nil:
			p.touch()
			p.pipe.held -= n
			p.total.Add(int64(n))
		case unix.EINTR: //nolint:errorlint // A bare errno, on the hot path.
		case unix.EAGAIN:
			return false
		default:
			p.err = os.NewSyscallError("splice", err)
			return true
		}
	}
	return true
}

func splice(from, to, limit int) (int, error) {
	n, err := unix.Splice(from, nil, to, nil, limit, unix.SPLICE_F_MOVE|unix.SPLICE_F_NONBLOCK)
	return int(n), err
}

func (p *pump) release() {
	if p.buffer != nil {
		buffers.Put(p.buffer)
		p.buffer = nil
	}
	if p.pipe != nil {
		p.pipe.release()
		p.pipe = nil
	}
}

// fromStream copies from a connection that is not a bare socket.
func (p *pump) fromStream() (readErr, writeErr error) {
	secure, isTLS := p.src.(*tls.Conn)
	size := probeSize
	if !isTLS {
		size = bufferSize / 4
	}
	probe := make([]byte, size)
	for readErr == nil && writeErr == nil {
		var n int
		if n, readErr = p.src.Read(probe); n < size || readErr != nil || !isTLS {
			writeErr = p.write(probe[:n])
			continue
		}
		// The rest of the record is decrypted already. A deadline in the past
		// fetches it without waiting for another, should there be no rest.
		buffer := buffers.Get().(*[bufferSize]byte)
		copy(buffer[:], probe)
		_ = secure.SetReadDeadline(time.Unix(1, 0))
		n, readErr = secure.Read(buffer[size:])
		_ = secure.SetReadDeadline(time.Time{})
		if os.IsTimeout(readErr) {
			readErr = nil
		}
		writeErr = p.write(buffer[:size+n])
		buffers.Put(buffer)
	}
	if writeErr != nil {
		return nil, writeErr
	}
	return readErr, nil
}
