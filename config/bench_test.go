package config_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"shunt/config"
)

const endpointsEach = 10

func serviceAddress(i int) string { return fmt.Sprintf("10.96.%d.%d", i/250, i%250+1) }

func endpointAddress(i, j int) string { return fmt.Sprintf("10.%d.%d.%d", 100+j, i/250, i%250+1) }

func kubeService(i int) config.Input {
	return file(fmt.Sprintf("service-%d", i), fmt.Sprintf(`apiVersion: v1
kind: Service
metadata:
  name: s%d
spec:
  clusterIP: %s
  selector:
    app: s%[1]d
  ports:
  - name: tcp
    port: 80
    targetPort: 8080
`, i, serviceAddress(i)))
}

// kubeSlice has other addresses in each generation.
func kubeSlice(i, generation int) config.Input {
	var text strings.Builder
	fmt.Fprintf(&text, `apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: s%d-a
  labels:
    kubernetes.io/service-name: s%[1]d
addressType: IPv4
ports:
- name: tcp
  port: 8080
endpoints:
`, i)
	for j := range endpointsEach {
		fmt.Fprintf(&text, "- addresses:\n  - %s\n  conditions:\n    ready: true\n", endpointAddress(i, j+generation%100))
	}
	return file(fmt.Sprintf("slice-%d", i), text.String())
}

func kubeFleet(services int) []config.Input {
	var inputs []config.Input
	for i := range services {
		inputs = append(inputs, kubeService(i), kubeSlice(i, 0))
	}
	return inputs
}

// istioFleet is one file, in which every service has subsets and a split.
func istioFleet(services int) []config.Input {
	var text strings.Builder
	for i := range services {
		fmt.Fprintf(&text, `---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: s%d}
spec:
  host: s%[1]d.test
  subsets: [{name: v0, labels: {version: v0}}, {name: v1, labels: {version: v1}}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: s%[1]d}
spec:
  hosts: [s%[1]d.test]
  http:
  - route:
    - {destination: {host: s%[1]d.test, subset: v0}, weight: 90}
    - {destination: {host: s%[1]d.test, subset: v1}, weight: 10}
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: s%[1]d}
spec:
  hosts: [s%[1]d.test]
  addresses: [%s]
  ports: [{number: 80, name: http, protocol: HTTP}]
  resolution: STATIC
  endpoints:
`, i, serviceAddress(i))
		for j := range endpointsEach {
			fmt.Fprintf(&text, "  - {address: %s, ports: {http: 8080}, labels: {version: v%d}}\n", endpointAddress(i, j), j%2)
		}
	}
	return []config.Input{file("mesh.yaml", text.String())}
}

// podFleet has Services that find their pods by selector.
func podFleet(services int) []config.Input {
	var inputs []config.Input
	for i := range services {
		var text strings.Builder
		for j := range endpointsEach {
			fmt.Fprintf(&text, "---\napiVersion: v1\nkind: Pod\nmetadata: {name: s%d-%d, labels: {app: s%[1]d}}\nstatus: {podIP: %[3]s}\n", i, j, endpointAddress(i, j))
		}
		inputs = append(inputs, kubeService(i), file(fmt.Sprintf("pods-%d", i), text.String()))
	}
	return inputs
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}

func BenchmarkLoad(b *testing.B) {
	fleets := []struct {
		name string
		make func(int) []config.Input
	}{{"slices", kubeFleet}, {"istio", istioFleet}, {"pods", podFleet}}
	for _, fleet := range fleets {
		for _, services := range []int{1_000, 10_000} {
			b.Run(fmt.Sprintf("%s/%d", fleet.name, services), func(b *testing.B) {
				inputs := fleet.make(services)
				var store *config.Store
				for b.Loop() {
					store = config.NewStore(config.Options{})
					for _, input := range inputs {
						store.Put(input)
					}
					if got := len(store.Update().Plan.Frontends); got != services {
						b.Fatalf("%d frontends: %v", got, store.Diagnostics())
					}
				}
				b.ReportMetric(liveHeap(), "live-MiB")
				runtime.KeepAlive(store)
			})
		}
	}
}

func BenchmarkSliceChange(b *testing.B) {
	for _, services := range []int{1_000, 10_000} {
		b.Run(fmt.Sprint(services), func(b *testing.B) {
			store, _ := storeOf(b, kubeFleet(services)...)
			b.ReportAllocs()
			for generation := 1; b.Loop(); generation++ {
				store.Put(kubeSlice(services/2, generation))
				if update := store.Update(); len(update.Clusters) != 1 {
					b.Fatalf("got %+v, want one cluster", update)
				}
			}
		})
	}
}
