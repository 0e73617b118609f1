package consul_test

import (
	"fmt"
	"testing"

	"shunt/config"
)

// BenchmarkHealthChange measures one instance failing among 1,000 services of three instances.
func BenchmarkHealthChange(b *testing.B) {
	service := func(n int, status string) config.Input {
		data := []byte{'['}
		for i := range 3 {
			data = fmt.Appendf(data, `{"Node": {"Address": "10.%d.%d.%d"}, "Checks": [{"Status": %q}], "Service": {"Service": "s%d", "Port": 80,
				"TaggedAddresses": {"virtual": {"Address": "240.0.%[2]d.%[3]d"}}}},`, i, n/250, n%250, status, n)
			status = "passing"
		}
		data[len(data)-1] = ']'
		return config.Input{Name: fmt.Sprint("consul:service/s", n), Data: data, FromAPI: true}
	}
	store := config.NewStore(config.Options{})
	for n := range 1000 {
		store.Put(service(n, "passing"))
	}
	if p := store.Update().Plan; len(p.Frontends) != 2*1000 { // Port 80, and the others.
		b.Fatalf("%d frontends: %v", len(p.Frontends), store.Diagnostics())
	}
	for i := 0; b.Loop(); i++ {
		store.Put(service(0, []string{"critical", "passing"}[i%2]))
		store.Update()
	}
}
