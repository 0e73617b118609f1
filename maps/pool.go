package maps

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"shunt/bpf"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/internal/spread"
)

// poolImage is a cluster as the kernel sees it. Its spans count from the first of its endpoints.
type poolImage struct {
	pool      bpf.ShuntPool
	endpoints []bpf.ShuntEndpoint
}

func poolID(id plan.ClusterID) uint64 { return xxhash.Sum64String(string(id)) | 1 }

func compilePool(c *plan.Cluster) poolImage {
	image := poolImage{pool: bpf.ShuntPool{Id: poolID(c.ID)}}
	pool := &image.pool
	switch c.KernelAlgorithm {
	case model.Random:
		pool.Algorithm = bpf.ShuntAlgorithmALGORITHM_RANDOM
	case model.LeastRequest:
		pool.Algorithm = bpf.ShuntAlgorithmALGORITHM_LEAST
	case model.RingHash, model.Maglev:
		pool.Algorithm = bpf.ShuntAlgorithmALGORITHM_HASH
	case model.OriginalDestination:
		if c.Refusal == "" {
			pool.Algorithm, pool.DialledPort = bpf.ShuntAlgorithmALGORITHM_DIALLED, uint32(c.TargetPort)
		}
	default:
	}
	if policy := c.Policy.Pool; policy != nil {
		pool.MaxConnections = policy.MaxConnections
		pool.ConnectTimeout = inUnits(policy.ConnectTimeout, time.Millisecond, math.MaxInt32)
		if k := policy.Keepalive; k != nil {
			pool.Keepalive, pool.KeepProbes = 1, min(k.Probes, math.MaxInt8)
			pool.KeepIdle, pool.KeepInterval = inUnits(k.Time, time.Second, math.MaxInt16), inUnits(k.Interval, time.Second, math.MaxInt16)
		}
	}
	pool.Ipv4 = image.addFamily(serving(c, netip.Addr.Is4), netip.Addr.Is4)
	pool.Ipv6 = image.addFamily(serving(c, netip.Addr.Is6), netip.Addr.Is6)
	return image
}

// inUnits rounds up.
func inUnits(d, unit time.Duration, most uint32) uint32 {
	return uint32((min(max(d, 0), time.Duration(most)*unit) + unit - 1) / unit)
}

// addFamily appends the first tier that has endpoints of a family.
func (image *poolImage) addFamily(all []plan.Endpoint, inFamily func(netip.Addr) bool) bpf.ShuntSpan {
	var tier []bpf.ShuntEndpoint
	weights := make([]uint32, 0, len(all))
	var priority uint32
	for i := range all {
		if e := &all[i]; inFamily(e.Address.Addr().Unmap()) && (tier == nil || e.Priority == priority) {
			tier = append(slices.Grow(tier, len(all)-i), bpf.ShuntEndpoint{To: toSocket(e.Address)})
			weights, priority = append(weights, e.Weight), e.Priority
		}
	}
	var total uint32
	for i, weight := range reduce(weights) {
		total += weight
		tier[i].Weight, tier[i].Bound = weight, total
	}
	if image.pool.Algorithm == bpf.ShuntAlgorithmALGORITHM_HASH && len(tier) > 1 {
		tier = ring(tier)
	}
	span := bpf.ShuntSpan{First: uint32(len(image.endpoints)), Count: uint32(len(tier)), Total: total, Stride: uint32(spread.Stride(uint64(total), len(weights)))}
	if image.endpoints == nil {
		image.endpoints = tier
	} else {
		image.endpoints = append(image.endpoints, tier...)
	}
	return span
}

// reduce puts weights in their lowest terms, in place. They are rounded only if their sum would overflow.
func reduce(weights []uint32) []uint32 {
	var divisor uint32
	var sum uint64
	for _, weight := range weights {
		divisor, sum = spread.GCD(divisor, weight), sum+uint64(weight)
	}
	if divisor > 0 && sum/uint64(divisor) > math.MaxUint32 {
		divisor = uint32(sum>>31) + 1
	}
	for i := range weights {
		weights[i] = max(1, weights[i]/max(1, divisor))
	}
	return weights
}

// ring places points that depend only on each endpoint's address, so that one
// that leaves moves no other's callers. Larger sets get fewer points each.
func ring(endpoints []bpf.ShuntEndpoint) (points []bpf.ShuntEndpoint) {
	each := uint64(128)
	for each > 4 && each*uint64(len(endpoints)) > 8192 {
		each /= 4
	}
	heaviest := slices.MaxFunc(endpoints, func(a, b bpf.ShuntEndpoint) int { return cmp.Compare(a.Weight, b.Weight) }).Weight
	for _, e := range endpoints {
		for i := range max(1, each*uint64(e.Weight)/uint64(heaviest)) {
			e.Bound = uint32(hashAddress(e.To.Address, spread.Mix(uint64(e.To.Port)<<32|i)))
			points = append(points, e)
		}
	}
	slices.SortStableFunc(points, func(a, b bpf.ShuntEndpoint) int { return cmp.Compare(a.Bound, b.Bound) })
	// Hashes past the last point wrap round to the first.
	return append(points, bpf.ShuntEndpoint{To: points[0].To, Bound: math.MaxUint32})
}

// digest tells whether two images differ, so that neither need be kept.
type digest uint64

func (d *digest) add(values ...uint64) {
	for _, value := range values {
		*d = digest(spread.Mix(uint64(*d) + value + 0x9e3779b97f4a7c15))
	}
}

func (image *poolImage) digest() (d digest) {
	p := &image.pool
	d.add(p.Id, uint64(p.Algorithm), uint64(p.MaxConnections), uint64(p.ConnectTimeout), uint64(p.DialledPort),
		uint64(p.Keepalive), uint64(p.KeepIdle), uint64(p.KeepInterval), uint64(p.KeepProbes))
	for _, e := range image.endpoints {
		d.add(hashAddress(e.To.Address, uint64(e.To.Port)), uint64(e.Bound), uint64(e.Weight))
	}
	return d
}
