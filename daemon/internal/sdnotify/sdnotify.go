// Package sdnotify tells systemd about the daemon's state: see sd_notify(3).
// Outside a unit it does nothing.
package sdnotify

import (
	"fmt"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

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

func send(state string) error {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", path)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	_, err = conn.Write([]byte(state))
	return err
}
