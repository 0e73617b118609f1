package wire

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestPeekSeesWhatCameBeforeItsDeadline(t *testing.T) {
	l, accepted := listenOn(t, "127.0.0.1:0"), make(chan net.Conn, 1)
	l.serveInTest(t, func(conn net.Conn) { accepted <- conn })
	client := l.call(t)
	c, err := Adopt(<-accepted)
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	_, _ = io.WriteString(client, "GE")
	err = c.Peek(func(data []byte) bool {
		if string(data) == "GE" {
			// The reader is held up, while the rest comes and then the deadline passes.
			_, _ = io.WriteString(client, "T")
			for queued := 0; queued < len("GET"); time.Sleep(time.Millisecond) {
				queued, _ = unix.IoctlGetInt(c.fd, unix.SIOCINQ)
			}
			_ = c.SetReadDeadline(time.Unix(1, 0))
		}
		return string(data) == "GET"
	})
	if err != nil {
		t.Errorf("with enough: %v", err)
	}
	if err := c.Peek(func([]byte) bool { return false }); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("with too little: %v", err)
	}
}
