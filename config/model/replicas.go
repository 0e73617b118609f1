package model

import (
	"iter"
	"net/netip"
	"reflect"
	"slices"
	"unsafe"
)

// Replica is an endpoint that differs from others only in its address and its node.
type Replica struct {
	Address netip.Addr
	Node    string
	Like    *Endpoint
}

// AllEndpoints yields the service's Endpoints and then its Replicas. Each is valid only until the next.
func (s *Service) AllEndpoints() iter.Seq[*Endpoint] {
	return func(yield func(*Endpoint) bool) {
		for i := range s.Endpoints {
			if !yield(&s.Endpoints[i]) {
				return
			}
		}
		var e Endpoint
		for _, r := range s.Replicas {
			e = *r.Like
			if e.Address, e.Node = r.Address, r.Node; !yield(&e) {
				return
			}
		}
	}
}

// Replicate returns some endpoints as replicas, or nil if those would be no smaller.
func Replicate(endpoints []Endpoint) []Replica {
	const mostCompared = 8
	if len(endpoints) < 2 {
		return nil
	}
	replicas, kinds, next := make([]Replica, len(endpoints)), make([]*Endpoint, 0, mostCompared), new(Endpoint)
	for i, e := range endpoints {
		*next = e
		next.Address, next.Node = netip.Addr{}, ""
		recent := kinds[max(0, len(kinds)-mostCompared):]
		like := next
		if at := slices.IndexFunc(recent, func(known *Endpoint) bool { return reflect.DeepEqual(known, next) }); at >= 0 {
			like = recent[at]
		} else {
			kinds, next = append(kinds, like), new(Endpoint)
		}
		replicas[i] = Replica{e.Address, e.Node, like}
	}
	if len(replicas)*int(unsafe.Sizeof(Replica{})) >= (len(endpoints)-len(kinds))*int(unsafe.Sizeof(Endpoint{})) {
		return nil
	}
	return replicas
}
