package http1

import (
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"shunt/l7/internal/message"
)

// recorder keeps what is written, whether or not the socket takes it.
type recorder struct {
	net.Conn
	written strings.Builder
}

func (r *recorder) NetConn() net.Conn { return r.Conn }

func (r *recorder) Write(p []byte) (int, error) {
	r.written.Write(p)
	return r.Conn.Write(p)
}

func TestACutAnswerNeverEndsInAZero(t *testing.T) {
	for steps, want := range map[string]string{
		"probe abort":                   "01",
		"abort probe":                   "",
		"probe nothing abort":           "01",
		"probe nothing probe abort":     "01",
		"probe chunk abort":             "04\r\nhalf\r\n",
		"probe chunk probe abort":       "04\r\nhalf\r\n01",
		"probe abort probe abort probe": "01",
	} {
		t.Run(steps, func(t *testing.T) {
			_, socket := socketPair(t)
			conn := &recorder{Conn: socket}
			c, x := NewServerConn(conn, &message.Limits{}, nil), new(exchange)
			x.begin(c)
			x.Respond(&message.Response{Status: 200, Length: message.UnknownLength})
			must(t, x.Write([]byte("half"), false, nil))
			conn.written.Reset()
			for step := range strings.FieldsSeq(steps) {
				switch step {
				case "probe":
					c.probe()
				case "abort":
					c.abort()
				case "nothing":
					must(t, x.Write(nil, false, nil))
				case "chunk":
					must(t, x.Write([]byte("half"), false, nil))
				}
			}
			if got := conn.written.String(); got != want {
				t.Errorf("%q followed the first chunk, want %q", got, want)
			}
		})
	}
}

// dawdler is slow to return from a write, as on a busy machine.
type dawdler struct{ *recorder }

func (d dawdler) Write(p []byte) (int, error) {
	defer time.Sleep(250 * time.Millisecond)
	return d.recorder.Write(p)
}

func TestACutWaitsForAProbeThatIsUnderWay(t *testing.T) {
	client, socket := socketPair(t)
	c := NewServerConn(dawdler{&recorder{Conn: socket}}, &message.Limits{}, nil)
	c.prober.ahead = aheadOfChunk
	go c.probe()
	_, err := client.Read(make([]byte, 1))
	must(t, err)
	c.abort()
	if rest, _ := io.ReadAll(client); string(rest) != "1" {
		t.Errorf("%q followed the probe, want 1", rest)
	}
}

func TestACutDoesNotWaitForAClientThatStopsReadingAfterAProbe(t *testing.T) {
	client, socket := socketPair(t)
	c, x := NewServerConn(socket, &message.Limits{}, nil), new(exchange)
	x.begin(c)
	x.framing, c.prober.ahead = chunked, aheadOfChunk
	c.probe()
	failed := make(chan error)
	go func() { failed <- x.Write(make([]byte, 64<<20), false, nil) }()
	_, err := io.ReadFull(client, make([]byte, 2))
	must(t, err)
	if c.abort(); <-failed == nil {
		t.Error("the write succeeded")
	}
}
