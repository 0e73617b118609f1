package wire

import "time"

var epoch = time.Now()

// Now returns a moment in 8 bytes, and above 0. It reads only the monotonic clock, at half the cost of time.Now.
func Now() time.Duration { return time.Since(epoch) }

// Time returns the time of a moment that Now gave.
func Time(moment time.Duration) time.Time { return epoch.Add(moment) }
