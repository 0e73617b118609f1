package consul

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/consul/api"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

// peakConnections counts until the function that it returns is called.
func (a *agent) peakConnections() (stop func() int) {
	done, result := make(chan struct{}), make(chan int, 1)
	go func() {
		for peak := 0; ; {
			peak = max(peak, a.connections())
			select {
			case <-time.After(20 * time.Millisecond):
			case <-a.t.Context().Done():
				return
			case <-done:
				result <- peak
				return
			}
		}
	}()
	return func() int { close(done); return <-result }
}

func TestManyServices(t *testing.T) {
	const services = 600
	n := harness.New(t)
	a := startServer(t, n)
	var all []instance
	for i := range services {
		place := fmt.Sprint(i/250, ".", 1+i%250)
		all = append(all, instance{service: fmt.Sprint("s", i), id: fmt.Sprint("a", i), address: "10.1." + place, virtual: "10.96." + place})
	}
	var writers sync.WaitGroup // Raft commits concurrent writes together.
	for share := range slices.Chunk(all, services/12) {
		writers.Go(func() {
			for _, i := range share {
				if _, err := a.Catalog().Register(i.registration(), nil); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	whole := func() {
		awaitSource(t, n, "whole", func(s admin.Source) bool { return s.Synced && !s.Stale && s.Inputs == services })
	}

	stop := a.peakConnections()
	daemon := a.follow()
	whole()
	c := n.Client()
	// Few of these can have a blocking query.
	for _, i := range []int{0, 299, services - 1} {
		first, url := all[i], "http://"+all[i].virtual
		second := instance{service: first.service, id: fmt.Sprint("b", i), address: "10.2" + first.address[4:], virtual: first.virtual}
		moved := instance{service: first.service, id: second.id, address: "10.3" + first.address[4:]}
		n.HTTP(first.id, first.address+":8080")
		n.HTTP("moved", moved.address+":8080")
		for _, step := range []struct {
			name, want string
			change     func()
		}{
			{"a new instance and a failing check", second.id, func() { a.add(second); a.check(first, first.id, api.HealthCritical) }},
			{"two checks", first.id, func() { a.check(first, first.id, api.HealthPassing); a.check(second, second.id, api.HealthCritical) }},
			{"a node's check", second.id, func() { a.check(second, second.id, api.HealthPassing); a.check(first, "", api.HealthCritical) }},
			{"a node's address", "moved", func() { a.register(&api.CatalogRegistration{Node: "node-" + moved.id, Address: moved.address}) }},
			{"a removal", first.id, func() { a.check(first, "", api.HealthPassing); a.remove(second) }},
		} {
			step.change()
			started := time.Now()
			c.Await(url, step.want)
			t.Logf("%s of %s took %v", step.name, first.service, time.Since(started).Round(time.Millisecond))
		}
	}
	alone := stop()

	stop = a.peakConnections()
	for range 5 {
		next := a.follow()
		daemon.Succeeds()
		whole()
		daemon = next
	}
	inTakeovers := stop()
	t.Logf("the agent held at most %d connections of one daemon, and %d through five takeovers", alone, inTakeovers)
	if alone == 0 || alone > 50 || inTakeovers > 100 {
		t.Error("want at most 50 and 100; the agent allows 200")
	}
}
