package keeper

import (
	"encoding/json"
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// A keeper and its daemons may be of different releases, so the messages only ever gain fields and kinds.
type kind string

const (
	// From a daemon.
	kindState   kind = "state"
	kindHold    kind = "hold" // With a socket.
	kindDrop    kind = "drop"
	kindError   kind = "error"
	kindReplace kind = "replace"

	// From the keeper.
	kindReport kind = "report" // The keeper is new, and knows nothing.
	kindLend   kind = "lend"   // With a socket.
	kindLent   kind = "lent"
	kindStop   kind = "stop"
)

type state string

const (
	starting state = "starting"
	// borrowing is a start that has no daemon to take over from, and asks for the sockets.
	borrowing state = "borrowing"
	steering  state = "steering"
	// In the rest it drains: for a successor, for an error, or for a signal.
	replaced state = "replaced"
	failing  state = "failing"
	stopping state = "stopping"
)

type message struct {
	Kind  kind   `json:"kind"`
	Key   string `json:"key,omitempty"`
	State state  `json:"state,omitempty"`
	// Since is when it began to steer, by the monotonic clock.
	Since time.Duration `json:"since,omitempty"`
	Drain time.Duration `json:"drain,omitempty"`
	Error string        `json:"error,omitempty"`
}

const (
	noFD = -1
	// maxError keeps a message within maxMessage however it is escaped, and a status within what systemd reads.
	maxError   = 1000
	maxMessage = 8 << 10
)

// wire is one end of a daemon's link. Descriptors are bare numbers: an os.File would join
// Go's poller, and so wake the keeper for each connection.
type wire struct{ *net.UnixConn }

// newWire takes the descriptor over.
func newWire(fd int) (wire, error) {
	file := os.NewFile(uintptr(fd), "link")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return wire{}, err
	}
	if conn, ok := conn.(*net.UnixConn); ok {
		return wire{conn}, nil
	}
	return wire{}, errors.Join(errors.New("the link is no Unix socket"), conn.Close())
}

func (w wire) send(m message, fd int) error {
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	var rights []byte
	if fd != noFD {
		rights = unix.UnixRights(fd)
	}
	_, _, err = w.WriteMsgUnix(data, rights, nil)
	return err
}

// receive calls handle, which takes the descriptor over, for each message until the link ends.
func (w wire) receive(handle func(m message, fd int)) {
	data, control := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(4))
	for {
		size, controlSize, _, _, err := w.ReadMsgUnix(data, control)
		if errors.Is(err, syscall.ECONNRESET) {
			continue // It left something unread. What it wrote comes next.
		} else if err != nil || size == 0 {
			return
		}
		fd := noFD
		if fds := descriptor.Passed(control[:controlSize]); len(fds) > 0 {
			fd = fds[0]
		}
		var m message
		_ = json.Unmarshal(data[:size], &m) // It is then of no known kind.
		handle(m, fd)
	}
}

func closeFD(fd int) {
	if fd != noFD {
		_ = unix.Close(fd)
	}
}
