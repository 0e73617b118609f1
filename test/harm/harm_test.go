// Package harm tests that traffic which no rule names fares the same with shunt as without it.
//
// Two processes in one network namespace make the same random calls. One is steered, and the other is not.
package harm

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"shunt/test/harness"
)

var (
	seed   = flag.Uint64("seed", 1, "of the rules and the calls")
	rounds = flag.Int("rounds", 12, "how many sets of rules to try")
)

const callsEachRound = 60

func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == callerArgument {
		runCaller()
		return
	}
	harness.Main(m)
}

func TestUnnamedTrafficFaresTheSame(t *testing.T) {
	for i, dns := range []bool{false, true} {
		t.Run(fmt.Sprint("dns=", dns), func(t *testing.T) {
			n := harness.New(t)
			buildWorlds(t, n)
			n.Write("rules.yaml", "")
			n.Start(fmt.Sprint("--dns=", dns))
			steered, bystander := startCaller(t, n, harness.Binary(), "exec", "--"), startCaller(t, n)
			random := rand.New(rand.NewPCG(*seed, uint64(i)))
			answered := 0
			for round := range *rounds {
				rules := randomRules(random, dns)
				n.Apply("rules.yaml", rules.text(round))
				if status := n.Status().Rules; status.Refused != "" || status.Services < 1 {
					t.Fatalf("these rules are not in force: %+v\n%s", status, rules.text(round))
				}
				for range callsEachRound {
					c := randomCall(random)
					if slices.ContainsFunc(rules.entries, func(e entry) bool { return e.names(c, dns) }) {
						continue
					}
					want, got := bystander.make(c), steered.make(c)
					if want.Error == "" {
						answered++
					}
					if got.within(limitsOf(c, rules)) != want.within(limitsOf(c, rules)) {
						t.Fatalf("seed %d, round %d: %+v\nwith shunt: %+v\n   without: %+v\n%s", *seed, round, c, got, want, rules.text(round))
					}
				}
			}
			if answered < *rounds*callsEachRound/2 {
				t.Errorf("only %d calls were answered, so little was compared", answered)
			}
			n.AwaitMetric(`shunt_proxy_refusals_total{reason="not_redirected"}`, harness.Is(0))
		})
	}
}

// limits are the differences that docs/kernel.md owns up to, where the daemon has to see a call to know that it is not named.
type limits struct {
	// anyError: the daemon has accepted the call before it finds that the destination does not.
	anyError bool
	// anyLocal: getsockname gives the address of the default route.
	anyLocal bool
}

func limitsOf(c call, rules ruleSet) limits {
	asked := rules.dns && c.To.Port() == dnsPort
	seen := asked || c.Mode == tcp && slices.ContainsFunc(rules.entries, func(e entry) bool { return e.looksAt(c) })
	return limits{anyError: seen, anyLocal: seen && !c.Source.IsValid() && (c.Device != "" || c.Mark != 0 || asked && c.To.Addr().Is6())}
}

func (o outcome) within(l limits) outcome {
	if l.anyError && o.Error != "" {
		return outcome{Error: "any"}
	}
	if l.anyLocal {
		o.Local = ""
	}
	return o
}
