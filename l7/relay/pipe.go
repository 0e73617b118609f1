package relay

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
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

// openPipes counts them. They only save CPU, so together they get a small part of the descriptors.
var openPipes atomic.Uint64

func mayOpenPipe() bool {
	const descriptorsEach, part = 2, 16
	var limit unix.Rlimit
	return unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil && openPipes.Load()*descriptorsEach < limit.Cur/part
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

	var fds [2]int
	if !mayOpenPipe() || unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return nil
	}
	openPipes.Add(1)
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize) // The default size works too.
	return &pipe{out: fds[0], in: fds[1]}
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

func (p *pipe) close() {
	openPipes.Add(^uint64(0))
	_ = unix.Close(p.in)
	_ = unix.Close(p.out)
}

func closeSparePipes() {
	spare.Lock()
	defer spare.Unlock()
	for _, p := range spare.pipes {
		p.close()
	}
	spare.pipes, spare.sweeping = nil, false
}
