package config_test

import (
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"shunt/config"
)

func appendKubeService(text []byte, n int) []byte {
	text = fmt.Appendf(text, `---
{apiVersion: v1, kind: Service, metadata: {name: s%d}, spec: {clusterIP: 10.96.%d.%d, ports: [{name: http, port: 80}, {name: tcp, port: 81}]}}
---
{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: s%[1]d}, spec: {hosts: [s%[1]d], http: [{route: [{destination: {host: s%[1]d}}]}]}}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata: {name: s%[1]d, labels: {kubernetes.io/service-name: s%[1]d}}
addressType: IPv4
ports: [{name: http, port: 8080}, {name: tcp, port: 8080}]
endpoints:
`, n, n/250, n%250+1)
	for i := range 10 {
		text = fmt.Appendf(text, "  - addresses: [10.%d.%d.%d]\n", i, n/250, n%250+1)
	}
	return text
}

func TestTheBytesOfAService(t *testing.T) {
	const services, mostKept, mostAllocated = 1000, 15_000, 50_000
	var text []byte
	for n := range services {
		text = appendKubeService(text, n)
	}
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	store := config.NewStore(config.Options{})
	store.Put(config.Input{Name: "many.yaml", Data: text})
	store.Revise()
	runtime.GC()
	runtime.ReadMemStats(&after)
	if diags := store.Diagnostics(); len(diags) > 0 {
		t.Fatal(diags[0])
	}
	kept, allocated := (after.HeapAlloc-before.HeapAlloc)/services, (after.TotalAlloc-before.TotalAlloc)/services
	t.Logf("a service with ten endpoints keeps %d bytes, of %d allocated", kept, allocated)
	if kept > mostKept || allocated > mostAllocated {
		t.Errorf("want at most %d of %d", mostKept, mostAllocated)
	}
}

// liveBytes collects twice, since pools keep their contents through one collection.
func liveBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// The parsers' strings are slices of a copy of the file, so one that a reader keeps would keep it all.
func TestAStoreKeepsNoCopyOfAFile(t *testing.T) {
	const padding = 256 << 10
	kindOrEnd, spaces := regexp.MustCompile(`(?m)^kind: .*$|\z`), []byte(strings.Repeat(" ", padding))
	folders := examples(t)
	folders["a mistake"] = []config.Input{file("a.yaml", "apiVersion: v1\nkind: Service\nmetadata: {name: a}\nspec: 1\n")}
	for folder, inputs := range folders {
		// Padding is slow to read, so only the first document of each file gets it.
		for i, input := range inputs {
			at := kindOrEnd.FindIndex(input.Data)[1]
			inputs[i].Data = slices.Concat(input.Data[:at], spaces, input.Data[at:])
		}
		before := liveBytes()
		store := config.NewStore(config.Options{Identity: strings.HasSuffix(folder, "identity")})
		for _, input := range inputs {
			store.Put(input)
		}
		store.Revise()
		if kept, diags := liveBytes()-before, store.Diagnostics(); kept >= padding || (len(diags) > 0) != (folder == "a mistake") {
			t.Errorf("%s keeps %d bytes, with %v", folder, kept, diags)
		}
	}
}
