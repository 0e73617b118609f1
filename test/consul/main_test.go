// Package consul tests the real binary against real Consul agents. Run it with "make test-consul".
package consul

import (
	"log"
	"os"
	"testing"

	"shunt/test/harness"
)

func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == lookupArgument {
		if err := printSRV(os.Args[2]); err != nil {
			log.Fatal(err)
		}
		os.Exit(0)
	}
	// The harness builds shunt in the current module, which must be the main one: this one has Consul's library versions.
	// The processes that it starts from this binary run elsewhere, and build nothing.
	_ = os.Chdir("../harness")
	harness.Main(m)
}
