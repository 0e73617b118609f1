package e2e

import (
	"fmt"
	"strings"
	"testing"

	"shunt/test/harness"
)

func TestTablesGrowUnderLoad(t *testing.T) {
	n := shop(t)
	n.Start()
	c := n.Client()
	loads := startLoads(n, harness.Request{URL: harness.DB}, harness.Request{URL: harness.Web})
	// Each step has more ports than the tables have room for. Commands are enrolled until its last service answers.
	for step, count := range []int{600, 400} {
		var text strings.Builder
		var last string
		for i := range count {
			last = fmt.Sprintf("10.96.%d.%d", 10*(step+1)+i/250, i%250+1)
			text.WriteString(harness.Service(fmt.Sprintf("s%d-%d", step, i), last, "TCP", "10.2.0.3"))
		}
		services := n.Status().Rules.Services + count
		n.Write(fmt.Sprint(step, ".yaml"), text.String())
		harness.Eventually(t, func() error {
			expectCurl(t, n, "v1", harness.Web)
			rules := n.Status().Rules
			return harness.Unless(rules.Services == services, "want %d services; got %+v", services, rules)
		})
		c.Expect("tcp://"+last, "v3")
	}
	stopLoads(t, loads, "v1")
	if size := n.Metrics()[`shunt_map_capacity{map="ports"}`]; size != 65536 {
		t.Errorf("the capacity is %v, and not --max-ports", size)
	}
}
