// Package sdnotify tells systemd about the daemon's state: see sd_notify(3).
// Outside a unit it does nothing.
package sdnotify

import (
	"errors"
	"fmt"
	"iter"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/sys/unix"
)

// Variable names systemd's socket, for the processes of a unit that reports its state.
const Variable = "NOTIFY_SOCKET"

// Ready says that this process steers, and is the unit's main one from now on.
func Ready() error { return send(fmt.Sprintf("MAINPID=%d\nREADY=1", os.Getpid())) }

// Reloading says that the rules are being read again. Reloaded ends that.
func Reloading() error {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return err
	}
	return send(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", now.Nano()/1000))
}

// Reloaded does not claim to be the main process, since a successor may have become that meanwhile.
func Reloaded() error { return send("READY=1") }

// Stopping says that the daemon is draining, with no successor.
func Stopping() error { return send("STOPPING=1") }

// Present reports whether systemd expects to hear from this process.
func Present() bool { return os.Getenv(Variable) != "" }

// Main names the unit's main process.
func Main(pid int) error { return send(fmt.Sprintf("MAINPID=%d", pid)) }

// Status sets the line that "systemctl status" shows.
func Status(text string) error { return send(status(text)) }

// ReadyWith says that the unit has started, with a Status.
func ReadyWith(text string) error { return send("READY=1\n" + status(text)) }

// status keeps the text to one line, since the next would be an order to systemd.
func status(text string) string {
	return "STATUS=" + strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }), " ")
}

// Extend asks for at least this long to finish stopping.
func Extend(d time.Duration) error {
	return send(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", d.Microseconds()))
}

// Store has systemd hold a copy of a descriptor until the unit stops for good. The name must have no colon.
func Store(name string, fd int) error { return send("FDSTORE=1\nFDPOLL=0\nFDNAME="+name, fd) }

// Unstore undoes Store.
func Unstore(name string) error { return send("FDSTOREREMOVE=1\nFDNAME=" + name) }

// Stored yields what the unit's earlier processes have stored, by name, once. Children inherit none of it.
func Stored() iter.Seq2[string, int] {
	const firstFD = 3
	var names []string
	if os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()) {
		names = strings.Split(os.Getenv("LISTEN_FDNAMES"), ":")
	}
	for _, variable := range []string{"LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"} {
		_ = os.Unsetenv(variable)
	}
	return func(yield func(string, int) bool) {
		for i, name := range names {
			if unix.CloseOnExec(firstFD + i); !yield(name, firstFD+i) {
				return
			}
		}
	}
}

func send(state string, fds ...int) error {
	if !Present() {
		return nil
	}
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer unix.Close(socket)
	var rights []byte
	patience := time.Second
	if len(fds) > 0 {
		// They come in bursts, which fill systemd's queue while that reloads.
		rights, patience = unix.UnixRights(fds...), 10*time.Second
	}
	for deadline := time.Now().Add(patience); ; {
		timeout := unix.NsecToTimeval(max(time.Until(deadline), time.Millisecond).Nanoseconds())
		_ = unix.SetsockoptTimeval(socket, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout)
		if err = unix.Sendmsg(socket, []byte(state), rights, &unix.SockaddrUnix{Name: os.Getenv(Variable)}, 0); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("sendmsg", err)
		}
	}
}
