package bpf

import "github.com/cilium/ebpf"

// Table is some maps of the rules that have one size, which the loader sets.
type Table int

// The tables. Each has the map of its name, and some have another beside it.
const (
	Heads Table = iota
	Clusters
	Pools
	Counters
	Tests
	Actions
	Targets
	Endpoints
	CoveredPorts
	// Tables is how many there are.
	Tables
)

// Sizes says for each Table how many entries it has room for.
type Sizes [Tables]int

// Of returns the fields that hold a table's maps, by the maps' names.
func (m *ShuntMaps) Of(t Table) map[string]**ebpf.Map {
	return [Tables]map[string]**ebpf.Map{
		Heads:        {ShuntMapHeads: &m.Heads, ShuntMapAddresses: &m.Addresses},
		Clusters:     {ShuntMapClusters: &m.Clusters},
		Pools:        {ShuntMapPools: &m.Pools},
		Counters:     {ShuntMapCounters: &m.Counters},
		Tests:        {ShuntMapTests: &m.Tests},
		Actions:      {ShuntMapActions: &m.Actions},
		Targets:      {ShuntMapTargets: &m.Targets, ShuntMapDraws: &m.Draws},
		Endpoints:    {ShuntMapEndpoints: &m.Endpoints},
		CoveredPorts: {ShuntMapCoveredPorts: &m.CoveredPorts},
	}[t]
}

// unused is how many entries of a kind of map hold nothing: index 0 of an array stands for "none".
func unused(kind ebpf.MapType) int {
	if kind == ebpf.Array {
		return 1
	}
	return 0
}

// Sizes returns those of the maps.
func (m *ShuntMaps) Sizes() (sizes Sizes) {
	for t := range Tables {
		for _, field := range m.Of(t) {
			sizes[t] = int((*field).MaxEntries()) - unused((*field).Type())
		}
	}
	return sizes
}

// Apply gives the maps of LoadShunt's result these sizes.
func (s Sizes) Apply(spec *ebpf.CollectionSpec) {
	for t := range Tables {
		for name := range new(ShuntMaps).Of(t) {
			spec.Maps[name].MaxEntries = uint32(s[t] + unused(spec.Maps[name].Type))
		}
	}
}
