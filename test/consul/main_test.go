// Package consul tests the real binary against real Consul agents. Run it with "make test-consul".
package consul

import (
	"log"
	"os"
	"testing"

	"shunt/test/harness"
)

func TestMain(m *testing.M) {
	// The harness builds shunt in the current module, which must be the main one: this one has Consul's library versions.
	if err := os.Chdir("../harness"); err != nil {
		log.Fatal(err)
	}
	harness.Main(m)
}
