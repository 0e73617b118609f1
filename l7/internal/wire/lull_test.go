package wire

import (
	"testing"
	"time"
)

func TestOnlyAQueueOfQuickAnswersEarnsALull(t *testing.T) {
	const µs = time.Microsecond
	for name, c := range map[string]struct {
		answers, queued int
		took, want      time.Duration
	}{
		"one at a time":    {1, 0, 20 * µs, 0},
		"a few at a time":  {1, 7, 20 * µs, 0},
		"a short queue":    {2, 16, 40 * µs, 80 * µs},
		"a long queue":     {1, 1000, 20 * µs, longestLull},
		"answers are rare": {1, 1000, 101 * µs, 0},
	} {
		b := Backlog{since: time.Second}
		for range c.answers {
			b.Answered(c.queued)
		}
		if got := b.lull(time.Second + c.took); got != c.want {
			t.Errorf("%s: the lull is %v, want %v", name, got, c.want)
		}
	}
}
