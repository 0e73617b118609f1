// Package chaos plays random scenarios against the proxy, over real sockets. In each, one exchange, the
// victim, meets one fault, while bystanders use the same proxy and the same pool. judge_test.go has what must hold.
//
// A seed and a number give a scenario, but not its timing: replay a rare failure with -repeat.
package chaos

import (
	"flag"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
)

var (
	seed     = flag.Uint64("seed", 1, "what the scenarios are drawn from; 0 picks a fresh one")
	count    = flag.Int("scenarios", 400, "how many scenarios make a round")
	duration = flag.Duration("time", 0, "play further rounds for this long")
	only     = flag.Int("scenario", -1, "play only the scenario with this number")
	repeat   = flag.Int("repeat", 1, "how often to play the one -scenario")
	like     = flag.String("like", "", "play only scenarios whose description matches this regular expression")
	patience = flag.Duration("patience", time.Minute, "how long to wait for something that must happen")
)

// atOnce is well above the count of cores, as many scenarios wait for a timeout.
const atOnce = 16

func TestChaos(t *testing.T) {
	for *seed == 0 {
		*seed = rand.Uint64()
	}
	t.Logf("seed %d", *seed)
	id := newIdentity(t)
	// The first proxy starts a poller, which stays for good.
	if problems, _ := play(scenario{client: http11, backend: http11, call: call{method: "GET"}}, id); len(problems) > 0 {
		t.Fatalf("with no fault at all: %s", strings.Join(problems, "\n"))
	}
	running := []goleak.Option{
		goleak.IgnoreCurrent(),
		goleak.IgnoreAnyFunction("shunt/l7/internal/wire.(*poller).sit.func1"),
		goleak.IgnoreAnyFunction("shunt/l7/internal/wire.(*task).idle"),
	}
	open := descriptors(t)

	for first, end := 0, time.Now().Add(*duration); first == 0 || time.Now().Before(end) && !t.Failed(); first += *count {
		scenarios := choose(first)
		struck := round(t, id, scenarios)
		t.Logf("%d scenarios, in which %d faults struck", len(scenarios), struck)
		if len(scenarios) == 0 || *only < 0 && *like == "" && struck < len(scenarios)/3 {
			t.Error("too few faults struck for the round to prove much")
		}
		if !eventually(func() bool { return goleak.Find(running...) == nil }) {
			t.Fatalf("seed %d: %v", *seed, goleak.Find(running...))
		}
		if !eventually(func() bool { return descriptors(t) <= open }) {
			t.Fatalf("seed %d: %d descriptors stay behind", *seed, descriptors(t)-open)
		}
	}
}

func choose(first int) (scenarios []scenario) {
	if *only >= 0 {
		return slices.Repeat([]scenario{draw(*seed, *only)}, *repeat)
	}
	wanted := regexp.MustCompile(*like)
	for number := first; number < first+*count; number++ {
		if s := draw(*seed, number); *like == "" || wanted.MatchString(s.String()) {
			scenarios = append(scenarios, s)
		}
	}
	return scenarios
}

// round returns in how many scenarios the fault struck. One that is set past the last byte does not.
func round(t *testing.T, id *identity, scenarios []scenario) (struck int) {
	var mu sync.Mutex
	var players sync.WaitGroup
	seats := make(chan struct{}, atOnce)
	for _, s := range scenarios {
		seats <- struct{}{}
		players.Go(func() {
			defer func() { <-seats }()
			problems, hit := play(s, id)
			mu.Lock()
			defer mu.Unlock()
			if hit {
				struck++
			}
			if len(problems) > 0 {
				t.Errorf("%s\nin: %v\nreplay: go test -race ./test/chaos -seed %d -scenario %d -repeat 100", strings.Join(problems, "\n"), s, *seed, s.number)
			}
		})
	}
	players.Wait()
	return struck
}

func descriptors(t *testing.T) int {
	all, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Fatal(err)
	}
	return len(all)
}

func eventually(holds func() bool) bool {
	for deadline := time.Now().Add(*patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			return holds()
		}
	}
	return true
}

// event happens once.
type event struct {
	done chan struct{}
	fire func()
}

func newEvent() event {
	done := make(chan struct{})
	return event{done, sync.OnceFunc(func() { close(done) })}
}

func (e event) happened() bool {
	select {
	case <-e.done:
		return true
	default:
		return false
	}
}

// background returns the event of f's return.
func background(f func()) event {
	e := newEvent()
	go func() {
		defer e.fire()
		f()
	}()
	return e
}
