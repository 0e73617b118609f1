package kubernetes

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"io"
	"net/netip"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"
)

// sliceFacts is what an object that is an EndpointSlice has in place of data.
type sliceFacts struct {
	service string
	// controlled says that Kubernetes' controller writes it, so its endpoints are pods that the Service selects.
	controlled bool
	// packed is its input, deflated, since most are never delivered and they are most of what is kept of a cluster.
	packed []byte
	// uids has the fingerprint of each endpoint's pod.
	uids []uint32

	// input, and pods with the name of each endpoint's, are there once they have been asked for.
	input []byte
	pods  []string
}

// fingerprint is 0 for a UID that is not given.
func fingerprint(uid string) uint32 {
	if uid == "" {
		return 0
	}
	return uint32(xxhash.Sum64String(uid)) | 1
}

var trimSlice = trimming(func(d *sliceDocument, o *object) bool {
	const service, manager = "kubernetes.io/service-name", "endpointslice.kubernetes.io/managed-by"
	d.keepLabels(func(key string) bool { return key == service || key == manager })
	o.slice = &sliceFacts{service: d.Metadata.Labels[service], controlled: d.Metadata.Labels[manager] == "endpointslice-controller.k8s.io"}
	isReady := func(e endpoint) bool { return e.Conditions.Ready == nil || *e.Conditions.Ready }
	d.Endpoints = slices.DeleteFunc(d.Endpoints, func(e endpoint) bool {
		return !isReady(e) && (e.Conditions.Serving == nil || !*e.Conditions.Serving || !e.Conditions.Terminating)
	})
	o.slice.uids = make([]uint32, len(d.Endpoints))
	for i := range d.Endpoints {
		e := &d.Endpoints[i]
		if isReady(*e) {
			e.Conditions = conditions{}
		}
		ref := e.TargetRef
		if e.TargetRef = (reference{}); ref.Kind == "Pod" || ref.Kind == "" {
			e.TargetRef.Name, o.slice.uids[i] = ref.Name, fingerprint(ref.UID)
		}
	}
	o.slice.packed = pack(d)
	return false
})

// packers are pooled, since each takes a megabyte.
var packers = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, flate.BestSpeed) // The level is valid.
	return w
}}

// Packing and unpacking cannot fail: they take plain data from memory to memory.

func pack(d *sliceDocument) []byte {
	var packed bytes.Buffer
	w := packers.Get().(*flate.Writer)
	defer packers.Put(w)
	w.Reset(&packed)
	_ = json.NewEncoder(w).Encode(d)
	_ = w.Close()
	return bytes.Clone(packed.Bytes())
}

func (s *sliceFacts) unpacked() []byte {
	if s.input == nil {
		input, _ := io.ReadAll(flate.NewReader(bytes.NewReader(s.packed)))
		s.input = bytes.Clone(input)
	}
	return s.input
}

func (s *sliceFacts) decoded() (d sliceDocument) {
	_ = json.Unmarshal(s.unpacked(), &d)
	return d
}

// podNames returns the pod of each endpoint, or "" where it names none.
func (s *sliceFacts) podNames() []string {
	if s.pods == nil && len(s.uids) > 0 {
		for _, e := range s.decoded().Endpoints {
			s.pods = append(s.pods, e.TargetRef.Name)
		}
	}
	return s.pods
}

// without returns the input, less the endpoints at some ascending indexes.
func (s *sliceFacts) without(indexes []int) []byte {
	if len(indexes) == 0 {
		return s.unpacked()
	}
	d := s.decoded()
	for _, i := range slices.Backward(indexes) {
		d.Endpoints = slices.Delete(d.Endpoints, i, i+1)
	}
	input, _ := json.Marshal(&d)
	return input
}

// podsAt returns the addresses of its pods, if it lists a port or none at all.
func (s *sliceFacts) podsAt(port uint16) (all []netip.Addr) {
	if !s.controlled {
		return nil // Its addresses may be anyone's.
	}
	d := s.decoded()
	listed := len(d.Ports) == 0
	for _, p := range d.Ports {
		listed = listed || p.Port == nil || *p.Port == int32(port)
	}
	if !listed {
		return nil
	}
	for _, e := range d.Endpoints {
		for _, text := range e.Addresses {
			if addr, err := netip.ParseAddr(text); err == nil {
				all = append(all, addr)
			}
		}
	}
	return all
}

// PodsAt is a plan.PodsAt for every Service, as last seen. It reads all the slices, and the source need not be running.
func (s *Source) PodsAt(port uint16) (groups [][]netip.Addr) {
	s.cluster.mu.Lock()
	defer s.cluster.mu.Unlock()
	for _, service := range s.cluster.services {
		var group []netip.Addr
		for _, o := range service.slices {
			group = append(group, o.slice.podsAt(port)...)
		}
		groups = append(groups, group)
	}
	return groups
}
