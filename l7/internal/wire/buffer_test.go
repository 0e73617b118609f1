package wire

import (
	"bytes"
	"errors"
	"io"
	"os"
	"runtime"
	"testing"
	"time"
)

func TestABurstLeavesAFixedAmountSpare(t *testing.T) {
	const limit = 5 << 20
	burst := make([]*Buffer, 2*limit/BufferSize)
	for i := range burst {
		burst[i] = GetBuffer()
		burst[i][BufferSize-1] = 1
	}
	for _, b := range burst {
		b.Release()
	}
	clear(burst)
	for end := time.Now().Add(time.Minute); Spare() != limit; runtime.GC() {
		if Spare() > limit || time.Now().After(end) {
			t.Fatalf("%d bytes are spare, want %d", Spare(), limit)
		}
	}
	// A page that has been given back reads as zeros.
	for range len(reserve) {
		if b := <-reserve; os.Getpagesize() < BufferSize && b[BufferSize-1] != 0 {
			t.Fatal("a spare buffer has kept its last page")
		}
	}
}

func TestAConnectionThatEndsKeepsNoBuffer(t *testing.T) {
	for name, wait := range map[string]func(*Reader) error{"Fill": (*Reader).Fill, "Rest": (*Reader).Rest} {
		c, peer := pair(t)
		_ = peer.Close()
		awaitHangup(t, c, false)
		if in := NewReader(c); !errors.Is(wait(&in), io.EOF) || in.pooled != nil {
			t.Errorf("%s has missed the end, or has kept a buffer", name)
		}
	}
}

func TestBytesThatComeWithTheEndAreRead(t *testing.T) {
	c, peer := pair(t)
	sent := []byte("the last words")
	_, _ = peer.Write(sent)
	_ = peer.Close()
	awaitHangup(t, c, false)
	in := NewReader(c)
	err := in.Rest()
	if len(in.Buffered()) != 1 {
		t.Errorf("%d bytes were read at first, so a buffer was taken before any was known to come", len(in.Buffered()))
	}
	for err == nil {
		err = in.Fill()
	}
	if !errors.Is(err, io.EOF) || !bytes.Equal(in.Buffered(), sent) {
		t.Errorf("got %q and %v", in.Buffered(), err)
	}
}
