package consul

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/consul/api"

	"shunt/test/harness"
)

// lookupArgument makes the test binary print the SRV records of a name.
const lookupArgument = "lookup-srv"

func printSRV(name string) error {
	_, records, err := net.LookupSRV("", "", name)
	var lines []string
	for _, r := range records {
		lines = append(lines, fmt.Sprint(r.Target, ":", r.Port))
	}
	slices.Sort(lines)
	fmt.Println(strings.Join(lines, "\n"))
	return err
}

// What works through Consul's DNS without shunt must work the same with it.
func TestPlainDiscovery(t *testing.T) {
	n := harness.New(t)
	resolver, _, _ := strings.Cut(harness.Resolver, ":")
	a := startServer(t, n, fmt.Sprintf(`addresses { dns = %q }`, resolver))
	want := map[string]string{}
	add := func(service, address string, port int) {
		a.register(&api.CatalogRegistration{Node: service, Address: address, Service: &api.AgentService{ID: fmt.Sprint(service, port), Service: service, Port: port}})
	}
	serve := func(service, address string, port int) {
		n.TCP(fmt.Sprint(service, port), fmt.Sprint(address, ":", port))
		want[fmt.Sprintf("tcp://%s.service.consul:%d", service, port)] = fmt.Sprint(service, port)
	}
	add("portless", "10.1.0.1", 0)
	serve("portless", "10.1.0.1", 5432)
	add("db", "10.1.0.2", 5432)
	serve("db", "10.1.0.2", 5432)
	serve("db", "10.1.0.2", 9187)
	for port := 7001; port <= 7006; port++ {
		add("shards", "10.1.0.3", port)
		serve("shards", "10.1.0.3", port)
	}
	a.follow("--dns")
	awaitFresh(t, n)

	for _, c := range []*harness.Client{n.Bystander(), n.Client()} {
		for url, answer := range want {
			if result := c.Send(harness.Request{URL: url, Times: 12}); !result.Only(answer) {
				t.Errorf("%s: want only %q, got %+v", url, answer, result)
			}
		}
	}
	self, err := os.Executable()
	harness.Must(t, err)
	for _, name := range []string{"db.service.consul", "shards.service.consul", "_db._tcp.service.consul"} {
		without, code := n.Run(self, lookupArgument, name)
		if with := n.Shunt("exec", "--", self, lookupArgument, name); with != without || code != 0 || with == "" {
			t.Errorf("the SRV records of %s are\n%s\nand without shunt\n%s", name, with, without)
		}
	}
}
