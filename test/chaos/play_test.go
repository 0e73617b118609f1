package chaos

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// fillTime lets buffers fill behind a side that has paused. A scenario is only milder if it is too short.
const fillTime = 30 * time.Millisecond

// play returns what went wrong, and whether the fault struck.
func play(s scenario, id *identity) (problems []string, struck bool) {
	w := newWorld(s, id)
	<-background(func() {
		defer w.stop()
		w.start()
		w.act()
		w.judge()
	}).done
	if problems = w.problems.all(); len(problems) > 0 {
		problems = append(problems, w.notes.all()...)
	}
	return problems, w.trap.struck()
}

func (w *world) act() {
	var anchor *client
	if w.tight {
		anchor = w.dial(http11, victimAccount, nil) // It keeps the workload's account, and so any leak, alive.
	}
	held := w.hold()
	c := w.warmUp()
	drained := w.meetFault(c)
	w.released.fire()
	w.await("the held bystander's exchange ends", held)

	if w.undisturbed() {
		w.await("the last bystander's exchange ends", w.bystand("after", nil))
		if w.client == h2 && (w.fault.side == atBackend || !w.fault.action.kills() && w.fault.action != goAway && w.fault.action != finishSending) {
			w.await("the next stream of the victim's connection ends", w.begin(c, w.announce("sibling", w.smallCall(), nil)))
		}
	}
	for _, x := range w.exchanges.all() {
		w.until("the backend is let go by "+x.name, x.settled)
	}
	_ = c.tap.Close()
	if anchor != nil {
		if w.undisturbed() {
			w.spendBudget(anchor)
		}
		_ = anchor.tap.Close()
	}
	w.until("the proxy forgets its clients", func() bool { return w.proxy.Report().Connections == 0 })
	w.await("the drain ends", drained)
	w.proxy.Close()
	for _, b := range []*backend{w.app, w.gauge} {
		if b != nil {
			_ = b.listener.Close()
			w.await("the closed proxy closes its pools", background(b.serving.Wait))
		}
	}
	if w.far != nil {
		w.until("the far end forgets its tunnels", func() bool { return w.far.Report().Connections == 0 })
		_ = w.far.door.Close()
	}
	w.await("the clients end", background(w.readers.Wait))
}

// undisturbed says that the proxy is bound to serve new requests.
func (w *world) undisturbed() bool {
	return !w.impatient() && w.fault.action != drain && w.fault.action != cut
}

func (w *world) smallCall() call {
	c := call{method: "POST", upload: body{counted, 700}, download: body{counted, 3000}, piece: largest}
	if w.client == relay {
		c.upload.framing, c.download.framing = untilClose, untilClose
	}
	return c
}

func (w *world) begin(c *client, x *exchange) (ended event) { return background(func() { c.do(x) }) }

// bystand makes a small call as another workload.
func (w *world) bystand(name string, change func(*exchange)) (ended event) {
	c, x := w.dial(w.client, bystanderAccount, nil), w.announce(name, w.smallCall(), change)
	return background(func() {
		c.do(x)
		_ = c.tap.Close()
	})
}

func over() event {
	e := newEvent()
	e.fire()
	return e
}

// hold leaves a bystander's request at the backend.
func (w *world) hold() (ended event) {
	if !w.held {
		return over()
	}
	ended = w.bystand("held", func(x *exchange) { x.release = w.released.done })
	w.await("the held bystander's request arrives", w.find("/held").uploaded, ended)
	return ended
}

// warmUp returns the victim's connection, after the exchange that the scenario wants to have gone before.
func (w *world) warmUp() *client {
	c := w.dial(w.client, victimAccount, w.trap)
	for left := w.uses; left > 0; left-- {
		x := w.announce(fmt.Sprint("before", left), w.smallCall(), func(x *exchange) {
			x.early, x.thenClose = true, left == 1 && w.fault.action == closeIdle
		})
		w.await("an exchange before the victim ends", w.begin(c, x))
		w.until("the backend is done with an exchange before the victim", x.settled)
		if w.reuse != reuseBoth || !x.download.whole {
			_ = c.tap.Close()
			c = w.dial(w.client, victimAccount, w.trap)
		}
	}
	return c
}

// meetFault sees the victim through, with a bystander that starts as the fault strikes.
func (w *world) meetFault(c *client) (drained event) {
	t := w.trap
	t.onProxy = func() {
		expired, cancel := context.WithCancel(context.Background())
		cancel()
		if w.proxy.Drain(expired, false); t.action == cut {
			w.proxy.Close()
		}
	}
	x := w.announce("victim", w.call, func(x *exchange) { x.trap = t })
	t.arm(true)
	ended := w.begin(c, x)
	w.await("the fault strikes or the victim's exchange ends", t.sprung, ended)
	if t.arm(false); t.struck() {
		w.await("the fault has struck", t.sprung)
	}

	during, drained := over(), over()
	if t.action == pause {
		w.letBuffersFill()
	}
	if w.undisturbed() {
		during = w.bystand("during", nil)
	}
	switch {
	case t.action == drain:
		drained = background(func() { w.proxy.Drain(context.Background(), false) })
	case t.action == pause:
		w.await("a bystander is served while the victim pauses", during)
		t.lifted.fire()
	case t.action == stall && t.side == atClient && t.struck():
		w.until("a timeout frees the proxy of a stalled client", func() bool { return w.logged.Load() || w.proxy.Report().Connections == 0 })
		t.lifted.fire()
	}
	w.await("the victim's exchange ends", ended)
	t.lifted.fire()
	w.await("the exchange of the bystander that met the fault ends", during)
	return drained
}

func (w *world) letBuffersFill() {
	time.Sleep(fillTime)
	if f := w.fault; w.backend == h2 && f.side == atBackend && f.reading && w.call.upload.size-f.at >= w.window() {
		for i := 0; i < 10 && !slices.ContainsFunc(w.app.h2.all(), (*h2Conn).full); i++ {
			time.Sleep(fillTime)
		}
	}
	for _, conn := range w.app.h2.all() {
		if !conn.full() {
			conn.relent()
		}
	}
}

// spendBudget makes a call that succeeds only if the victim's workload can keep its whole budget for a retry.
func (w *world) spendBudget(anchor *client) {
	w.until("the proxy forgets its clients", func() bool { return w.proxy.Report().Connections == 1 })
	c := w.smallCall()
	c.upload.size, c.late = tightBudget, true
	t := newTrap(fault{action: answerBusy, side: atBackend, reading: true, at: tightBudget})
	t.arm(true)
	w.await("the call that spends the budget ends", w.begin(anchor, w.announce("gauge", c, func(x *exchange) { x.trap = t })))
}
