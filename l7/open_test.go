package l7_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"
)

func TestConnectionsOpenAndCloseWithoutTheProxysLock(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, says("hi")).address))
	defer w.HoldLock()()
	w.dial().send(head("GET", "/", "Connection: close")).answer().is(t, 200, "hi")
	eventually(t, "the connection ends", func() bool { return w.Report().Connections == 0 })
}

func TestARuleChangeVisitsNoConnectionThatItStillServes(t *testing.T) {
	t.Parallel()
	w := start(t, service("HTTP", serve(t, says("old")).address))
	s := w.dial()
	s.send(head("GET", "/")).answer().is(t, 200, "old")
	next, applied := w.load(service("HTTP", deadAddress(t))+resource("VirtualService", "hosts: [app.test], http: [{directResponse: {status: 201}}]")), make(chan bool)
	func() {
		defer w.HoldConnections()()
		go func() {
			w.Apply(next)
			close(applied)
		}()
		await(t, "the change", applied)
	}()
	s.send(head("GET", "/")).answer().is(t, 201, "")
}

// Mirrors, hang-ups and changes of rules all reach for a connection while it ends, and its records are used again.
func TestShortConnectionsNeverMeetEachOthersRecords(t *testing.T) {
	t.Parallel()
	b := serve(t, func(w http.ResponseWriter, r *http.Request) { _, _ = fmt.Fprint(w, r.URL.Path) })
	rules := service("HTTP", b.address) + resource("VirtualService",
		"hosts: [app.test], http: [{"+toApp+", mirror: {host: app.test}, mirrorPercentage: {value: 20}}]")
	w := start(t, rules, func(w *world) { w.unrecorded = true })
	var all sync.WaitGroup
	for client := range 4 {
		all.Go(func() {
			for i := range 100 {
				path, s := fmt.Sprintf("/%d/%d", client, i), w.dial()
				if s.send(head("GET", path)); i%5 == 0 {
					s.reset()
					continue
				}
				s.answer().is(t, 200, path)
				if _ = s.Close(); client == 0 {
					w.Apply(w.plan)
					w.AwaitOffers(t.Context()) // That walks them all.
				}
			}
		})
	}
	all.Wait()
}
