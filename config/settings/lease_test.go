package settings

import (
	"testing"
	"time"
)

func TestLease(t *testing.T) {
	for file, want := range map[string]time.Duration{"": 0, "lease: 0": 0, "lease: 0s": 0, "lease: 10s": 10 * time.Second, "lease: 5m": 5 * time.Minute} {
		if s, err := load(t, file); err != nil || s.Lease != want {
			t.Errorf("%q gives %v, %v; want %v", file, s.Lease, err, want)
		}
	}
	for _, text := range []string{"9s", "1ns", "-5m", "300", "off"} {
		_, err := load(t, "", "--lease", text)
		fails(t, text, err, "at least 10s, such as 5m, or 0 for none")
	}
}
