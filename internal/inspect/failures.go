package inspect

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"shunt/config/plan"
	"shunt/l7/upstream"
)

// FailureWindow is how far back failures are counted.
const FailureWindow = upstream.FailureWindow

// Failure is the proxy's tries at an endpoint that have failed in one way, within FailureWindow.
type Failure struct {
	// Kind is connect, reset, timeout, protocol or 5xx.
	Kind  string `json:"kind"`
	Count uint64 `json:"count"`
	// Last and Cause are those of the latest.
	Last  time.Time `json:"last"`
	Cause string    `json:"cause,omitempty"`
}

// Sight is how much of an endpoint's traffic would show its failures. The kernel does not see a connection after connect(2).
type Sight string

// The degrees of sight.
const (
	SeesAll Sight = "all"
	// SeesProxied is for an endpoint to which both planes steer.
	SeesProxied Sight = "proxied"
	SeesNone    Sight = "none"
)

type endpointKey struct {
	cluster plan.ClusterID
	address netip.AddrPort
}

// WithFailures returns the view of a running daemon, whose proxy has seen these.
func (v View) WithFailures(seen []upstream.Failure) View {
	v.failures = map[endpointKey][]Failure{}
	slices.SortFunc(seen, func(a, b upstream.Failure) int { return cmp.Or(b.Last.Compare(a.Last), cmp.Compare(a.Kind, b.Kind)) })
	for _, f := range seen {
		key := endpointKey{f.Cluster, f.Address}
		v.failures[key] = append(v.failures[key], Failure{f.Kind.String(), f.Count, f.Last, f.Cause})
	}
	return v
}

// sights returns that of each destination to which the kernel steers.
func (v View) sights() map[string]Sight {
	kernel, proxy := map[string]Sight{}, map[string]bool{}
	for _, r := range v.Routes() {
		for _, d := range r.Destinations {
			if r.Kind == TCP || r.Kind == UDP {
				kernel[d.Name] = SeesNone
			} else {
				proxy[d.Name] = true
			}
		}
	}
	for name := range kernel {
		if proxy[name] {
			kernel[name] = SeesProxied
		}
	}
	return kernel
}
