package relay

import (
	"cmp"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"shunt/l7/internal/wire"
)

const (
	pipeSize      = 256 << 10
	maxSparePipes = 16
	spareLifetime = time.Second
)

// A pipe carries spliced pages from one socket to another.
type pipe struct {
	in, out int
	held    int // Bytes in it.
}

// spare keeps a few empty pipes while transfers go on, and closes them soon after.
var spare struct {
	sync.Mutex
	pipes    []*pipe
	sweeping bool
}

// takePipe returns an empty pipe, or nil if none can be opened.
func takePipe() *pipe {
	spare.Lock()
	if last := len(spare.pipes) - 1; last >= 0 {
		p := spare.pipes[last]
		spare.pipes = spare.pipes[:last]
		spare.Unlock()
		return p
	}
	spare.Unlock()

	out, in, err := wire.OpenPipe(pipeSize)
	if err != nil {
		return nil
	}
	return &pipe{out: out, in: in}
}

// release keeps the pipe only if it is empty: its bytes belong to one connection.
func (p *pipe) release() {
	spare.Lock()
	defer spare.Unlock()
	if p.held > 0 || len(spare.pipes) == maxSparePipes {
		p.close()
		return
	}
	spare.pipes = append(spare.pipes, p)
	if !spare.sweeping {
		spare.sweeping = true
		time.AfterFunc(spareLifetime, closeSparePipes)
	}
}

// empty reads all that the pipe holds.
func (p *pipe) empty() ([]byte, error) {
	data := make([]byte, p.held)
	for p.held > 0 {
		n, err := unix.Read(p.out, data[len(data)-p.held:])
		if n <= 0 {
			return nil, os.NewSyscallError("read", cmp.Or(err, io.ErrUnexpectedEOF))
		}
		p.held -= n
	}
	return data, nil
}

func (p *pipe) close() { wire.ClosePipe(p.out, p.in) }

func closeSparePipes() {
	spare.Lock()
	defer spare.Unlock()
	for _, p := range spare.pipes {
		p.close()
	}
	spare.pipes, spare.sweeping = nil, false
}
