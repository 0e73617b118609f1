//go:build compat

package compat

import (
	"fmt"
	"strings"
	"testing"

	"shunt/test/harness"
)

// The working tree pins no table of DNS tickets here, and has grown its rule tables.
func TestDowngradeToTheRelease(t *testing.T) {
	n := harness.New(t)
	n.StartShop()
	n.Write("shop.yaml", harness.Shop(1))
	daemon := n.Start()
	var loads []*harness.Client
	for _, r := range []harness.Request{{URL: harness.DB}, {URL: harness.Web}} {
		loads = append(loads, n.Client().Load(r))
	}
	var many strings.Builder
	for i := range 600 {
		many.WriteString(harness.Service(fmt.Sprint("s", i), fmt.Sprintf("10.96.%d.%d", 10+i/250, i%250+1), "TCP", "10.2.0.3"))
	}
	n.Apply("many.yaml", many.String())

	for _, n.Program = range []string{released(t), harness.Binary()} {
		next := n.Start()
		daemon.Succeeds()
		daemon = next
		n.Client().Expect("tcp://10.96.12.100", "v3")
	}
	for _, c := range loads {
		c.Stop("v1")
	}
}
