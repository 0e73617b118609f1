package wire

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// alarm is the timer of a deadline. Most are stopped in time, and used again.
type alarm struct {
	timer *time.Timer
	of    atomic.Pointer[direction]
}

var spareAlarms sync.Pool

func (a *alarm) ring() {
	d := a.of.Load()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.alarm == a {
		d.expired.Store(true)
		d.notify()
	}
}

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadline(&c.in, t) }

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.out, t) }

func (c *Conn) setDeadline(d *direction, t time.Time) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if a := d.alarm; a != nil && a.timer.Stop() {
		a.of.Store(nil)
		spareAlarms.Put(a)
	} else if a != nil {
		c.marks.Or(lent)
	}
	d.alarm = nil
	var left time.Duration
	expired := c.isClosed()
	if !expired && !t.IsZero() {
		left = time.Until(t)
		expired = left <= 0
	}
	if d.expired.Store(expired); expired {
		d.notify()
	} else if left > 0 {
		if d.alarm, _ = spareAlarms.Get().(*alarm); d.alarm == nil {
			d.alarm = new(alarm)
		}
		if d.alarm.of.Store(d); d.alarm.timer == nil {
			d.alarm.timer = time.AfterFunc(left, d.alarm.ring)
		} else {
			d.alarm.timer.Reset(left)
		}
	}
	return nil
}
