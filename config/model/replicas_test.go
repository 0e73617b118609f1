package model

import (
	"fmt"
	"net/netip"
	"reflect"
	"testing"
)

func TestReplicasAreTheEndpointsThatTheyWereMadeOf(t *testing.T) {
	var endpoints []Endpoint
	for i := range 30 {
		endpoints = append(endpoints, Endpoint{
			Address: netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), Node: fmt.Sprint("node-", i),
			Labels: Labels{"version": fmt.Sprint(i % 2)}, Locality: Locality{Zone: fmt.Sprint(i % 3)},
		})
	}
	s := Service{Endpoints: endpoints[:1], Replicas: Replicate(endpoints[1:])}
	var got []Endpoint
	for e := range s.AllEndpoints() {
		got = append(got, *e)
	}
	kinds := map[*Endpoint]bool{}
	for _, r := range s.Replicas {
		kinds[r.Like] = true
	}
	if !reflect.DeepEqual(got, endpoints) || len(kinds) != 6 {
		t.Errorf("got %d kinds, and %v", len(kinds), got)
	}
	if Replicate(endpoints[:6]) != nil {
		t.Error("endpoints that all differ were made larger")
	}
}
