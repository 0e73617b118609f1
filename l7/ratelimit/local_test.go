package ratelimit

import (
	"testing"
	"testing/synctest"
	"time"

	"shunt/config/model"
)

func TestABucketFillsEvenlyUpToItsSize(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b bucket
		size := model.TokenBucket{Max: 3, Fill: 2, Interval: 8 * time.Second}
		for _, step := range []struct {
			wait  time.Duration
			taken int
			reset uint32
		}{{0, 3, 4}, {3 * time.Second, 0, 1}, {time.Second, 1, 4}, {time.Hour, 3, 4}} {
			time.Sleep(step.wait)
			taken := 0
			q, ok := b.take(size)
			for ; ok; q, ok = b.take(size) {
				taken++
			}
			if taken != step.taken || q != (Quota{Limit: 3, Reset: step.reset}) {
				t.Errorf("after %v: took %d, and then %+v", step.wait, taken, q)
			}
		}
	})
}
