package config_test

import (
	"runtime"
	"testing"
)

// A node holds every endpoint of a large cluster, so a field or a spare slot more for each is tens of megabytes.
func TestWhatAnEndpointCostsInMemory(t *testing.T) {
	const services, limit = 300, 1100
	inputs := kubeFleet(services)
	storeOf(t, kubeFleet(1)...) // The readers fill their tables once.
	before := liveHeap()
	store, _ := storeOf(t, inputs...)
	each := (liveHeap() - before) * (1 << 20) / (services * endpointsEach)
	if each > limit {
		t.Errorf("an endpoint, with its share of a Service, takes %.0f bytes; want at most %d", each, limit)
	}
	runtime.KeepAlive(store)
	runtime.KeepAlive(inputs)
}
