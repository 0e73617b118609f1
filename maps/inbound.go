package maps

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"shunt/bpf"
	"shunt/config/plan"
)

// standInLife outlasts a handshake that a full accept queue holds up.
const standInLife = 2 * time.Minute

// Inbound is the maps that all sentries share. It is safe for concurrent use.
type Inbound struct {
	maps  *bpf.InboundMaps
	clock kernelClock

	mu sync.Mutex
	// policies has the names in each network namespace's sentry, and names those that have a counter. Both are by fingerprint.
	policies map[uint64]map[uint64]string
	names    map[uint64]string
}

// NewInbound returns one that knows no sentry.
func NewInbound(shared *bpf.InboundMaps) (*Inbound, error) {
	clock, err := newKernelClock()
	return &Inbound{maps: shared, clock: clock, policies: map[uint64]map[uint64]string{}, names: map[uint64]string{}}, err
}

// Tables returns those of a network namespace's sentry, for loader.Sentry, and counts its refusals from then on.
func (in *Inbound) Tables(netns uint64, p *plan.Protection) (map[string][]ebpf.MapKV, error) {
	g, err := compileSentry(p)
	if err != nil {
		return nil, err
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.policies[netns] = g.policies
	for policy, name := range g.policies {
		// A want of counters must not keep a policy from being enforced.
		if _, counted := in.names[policy]; !counted && insert(in.maps.DenialCounts, &policy, new(uint64)) == nil {
			in.names[policy] = name
		}
	}
	return map[string][]ebpf.MapKV{"sentry_ports": g.ports, "sentry_subnets": g.subnets, "sentry_rules": g.rules}, nil
}

// Forget is for a network namespace whose sentry is gone.
func (in *Inbound) Forget(netns uint64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	delete(in.policies, netns)
}

// Denials counts the connections that the sentries have refused, by the NAMESPACE/NAME of the policy.
func (in *Inbound) Denials() (map[string]uint64, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	counts := map[string]uint64{}
	for policy, name := range in.names {
		var n uint64
		if err := in.maps.DenialCounts.Lookup(policy, &n); err != nil {
			return nil, err
		}
		counts[name] = n
	}
	return counts, nil
}

// Denial is a connection that a sentry has refused.
type Denial struct {
	Netns          uint64
	Policy         string
	Client, Server netip.AddrPort
}

// Follow reports denials until ctx ends. Those that find its buffer full are only counted. Only one may run at once.
func (in *Inbound) Follow(ctx context.Context, report func(Denial)) error {
	reader, err := ringbuf.NewReader(in.maps.Denials)
	if err != nil {
		return err
	}
	defer reader.Close()
	defer context.AfterFunc(ctx, func() { _ = reader.Close() })()
	for record := new(ringbuf.Record); ; {
		var denial bpf.InboundDenial
		if err := reader.ReadInto(record); ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		if _, err := binary.Decode(record.RawSample, binary.NativeEndian, &denial); err != nil {
			return err
		}
		in.mu.Lock()
		name := in.names[denial.Policy]
		in.mu.Unlock()
		c := &denial.Connection
		report(Denial{c.Netns, name, fromEnd(c.Client), fromEnd(c.Server)})
	}
}

func toEnd(a netip.AddrPort) bpf.InboundSocketAddress {
	return bpf.InboundSocketAddress{Address: bpf.InboundAddress(toAddress(a.Addr())), Port: uint32(a.Port())}
}

func fromEnd(a bpf.InboundSocketAddress) netip.AddrPort {
	return netip.AddrPortFrom(fromAddress(bpf.ShuntAddress(a.Address)), uint16(a.Port))
}

// StandIn says that the daemon's connection from own to server is a caller's, which the server is then shown.
// The socket must be bound to the server's address, and not yet connected. Call done before it is closed.
func (in *Inbound) StandIn(netns uint64, own, server, caller netip.AddrPort) (done func(), err error) {
	key := bpf.InboundConnection{Netns: netns, Client: toEnd(own), Server: toEnd(server)}
	record := bpf.InboundStandIn{Until: uint64(in.clock.now() + standInLife), Caller: toEnd(caller)}
	if err := put(in.maps.StandIns, "connections that are being passed to workloads", key, record); err != nil {
		return nil, err
	}
	return func() { _ = remove(in.maps.StandIns, key) }, nil // Sweep sees to one that stays.
}

// IsProbe reports whether a connection is one that the kubelet has open.
func (in *Inbound) IsProbe(client, server netip.AddrPort) bool {
	return in.maps.Probes.Lookup(&bpf.InboundConnection{Client: toEnd(client), Server: toEnd(server)}, new(uint8)) == nil
}

// Sweep removes the counters of policies that no sentry has, and the records that a daemon left when it died.
func (in *Inbound) Sweep() error {
	var key bpf.InboundConnection
	var record bpf.InboundStandIn
	var stale []bpf.InboundConnection
	for now, all := uint64(in.clock.now()), in.maps.StandIns.Iterate(); all.Next(&key, &record); { // One that is missed is found next time.
		if record.Until < now {
			stale = append(stale, key)
		}
	}
	var errs []error
	for _, key := range stale {
		errs = append(errs, remove(in.maps.StandIns, key))
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	used := map[uint64]bool{}
	for _, policies := range in.policies {
		for policy := range policies {
			used[policy] = true
		}
	}
	for policy := range in.names {
		if !used[policy] {
			delete(in.names, policy)
			errs = append(errs, remove(in.maps.DenialCounts, policy))
		}
	}
	return errors.Join(errs...)
}
