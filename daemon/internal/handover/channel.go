package handover

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// Streams travel on a channel of their own, a pair of packet sockets, so that nothing else holds one up while it is paused:
//
//	old -> new  offer    both sockets, a key, and the size of the state
//	old -> new  state    as many as that takes
//	new -> old  held     it has all that it needs, and has touched nothing; or refused, with a reason
//	old -> new  release  the old one will never touch the sockets again; or cancel, which is answered with refused
//
// Only a release that has been sent ends the old daemon's part, and only one that has been received begins
// the new one's. So no two ever move a stream's bytes. If it is lost in between, the last close resets it.
type step byte

const (
	stepOffer step = iota + 1
	stepState
	stepHeld
	stepRefused
	stepRelease
	stepCancel
)

const (
	// A packet is a step, the number of its offer, and a body.
	headSize = 1 + 8
	maxBody  = 32 << 10
	// The body of an offer is the key and the size.
	offerSize = 8 + 4
)

type packet struct {
	step   step
	number uint64
	body   []byte
	// files lack some if no descriptor was free.
	files []*os.File
}

// channel has one reader at a time.
type channel struct {
	*net.UnixConn
	data, control []byte
}

// newChannel closes the file.
func newChannel(file *os.File) (*channel, error) {
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	local, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(errors.New("the channel for streams is no Unix socket"), conn.Close())
	}
	return &channel{UnixConn: local, control: make([]byte, unix.CmsgSpace(2*4))}, nil
}

// openChannel returns both ends of a new one.
func openChannel() (*channel, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	far := os.NewFile(uintptr(fds[1]), "streams")
	near, err := newChannel(os.NewFile(uintptr(fds[0]), "streams"))
	if err != nil {
		return nil, nil, errors.Join(err, far.Close())
	}
	return near, far, nil
}

// write sends a packet whole, or not at all.
func (c *channel) write(step step, number uint64, body []byte, fds ...int) error {
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	data := binary.BigEndian.AppendUint64(append(make([]byte, 0, headSize+len(body)), byte(step)), number)
	_, _, err := c.WriteMsgUnix(append(data, body...), rights, nil)
	return err
}

// read returns a packet whose body is valid until the next.
func (c *channel) read() (p packet, err error) {
	if c.data == nil {
		c.data = make([]byte, headSize+maxBody)
	}
	n, controlSize, _, _, err := c.ReadMsgUnix(c.data, c.control)
	// A peer that closes with something unread gives one error, ahead of what it has sent.
	if errors.Is(err, syscall.ECONNRESET) {
		n, controlSize, _, _, err = c.ReadMsgUnix(c.data, c.control)
	}
	if err != nil {
		return p, err
	}
	if p.files = filesIn(c.control[:controlSize]); n < headSize {
		closeAll(p.files)
		return packet{}, io.EOF
	}
	p.step, p.number, p.body = step(c.data[0]), binary.BigEndian.Uint64(c.data[1:]), c.data[headSize:n]
	return p, nil
}
