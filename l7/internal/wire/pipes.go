package wire

import (
	"errors"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// pipeEnds counts the descriptors of all pipes. They only save CPU, so together they get a small part of the limit.
var pipeEnds atomic.Int64

const pipePart = 16

var errEnoughPipes = errors.New("pipes have their part of the open-file limit")

// OpenPipe returns the ends of a pipe for splicing, or fails when descriptors are short.
func OpenPipe(size int) (out, in int, err error) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return 0, 0, os.NewSyscallError("getrlimit", err)
	}
	var fds [2]int
	err = errEnoughPipes
	if uint64(pipeEnds.Add(2)) <= limit.Cur/pipePart {
		err = os.NewSyscallError("pipe", unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK))
	}
	if err != nil {
		pipeEnds.Add(-2)
		return 0, 0, err
	}
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, size) // The default size works too.
	return fds[0], fds[1], nil
}

// ClosePipe closes what OpenPipe returned.
func ClosePipe(out, in int) {
	_, _ = unix.Close(in), unix.Close(out)
	pipeEnds.Add(-2)
}
