package wire

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestPipesTakeASixteenthOfTheDescriptors(t *testing.T) {
	const descriptors, want = 256, 256 / 16 / 2
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		t.Fatal(err)
	}
	if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: descriptors, Max: limit.Max}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Setrlimit(unix.RLIMIT_NOFILE, &limit) })
	for range 2 { // The second round gets what the first gave back.
		var open []*Pipe
		for p, err := NewPipe(); err == nil; p, err = NewPipe() {
			open = append(open, p)
		}
		for _, p := range open {
			p.Close()
		}
		if len(open) != want {
			t.Fatalf("%d pipes were opened, want %d", len(open), want)
		}
	}
}
