package wire

import (
	"sync"
	"testing"
)

// The watchdog's last look can fall between two tasks of one round.
func TestATaskWakesTheWatchdog(t *testing.T) {
	Start()
	client, server := pairOn(t, allPollers()[0])
	bystander, other := pairOn(t, allPollers()[0])
	echoAsTask(other, func() {})
	blocked, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	var once sync.Once
	echoAsTask(server, func() {
		if carriedTask() == nil {
			return
		}
		once.Do(func() {
			watchdog.mu.Lock()
			defer watchdog.mu.Unlock()
			watchdog.timer.Stop()
			watchdog.armed.Store(false)
			server.Spawn(&Job{Do: func() {
				close(blocked)
				<-release
			}})
		})
	})
	var sending sync.WaitGroup
	sending.Go(func() {
		for roundTrip(t, client, 10) {
			select {
			case <-blocked:
				return
			default:
			}
		}
	})
	<-blocked
	roundTrip(t, bystander, 10)
	sending.Wait()
}

// On a busy machine a task that only waits for a core loses its seat too, at any point of a round.
func TestASeatCanBeLostInAnyTurn(t *testing.T) {
	Start()
	p := allPollers()[0]
	var all sync.WaitGroup
	for i := range 4 * leastBatch {
		client, server := pairOn(t, p)
		var messages int
		echoAsTask(server, func() {
			if messages++; messages%32 != i {
				return
			}
			if task := carriedTask(); task != nil {
				watchdog.mu.Lock()
				defer watchdog.mu.Unlock()
				task.carrier.reseat(task.turn)
			}
		})
		all.Go(func() {
			for n := 0; n < 200 && roundTrip(t, client, 10+n); n++ {
			}
		})
	}
	all.Wait()
	awaitNoHolder(t)
}
