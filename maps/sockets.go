package maps

import (
	"encoding/binary"
	"net/netip"

	"github.com/cilium/ebpf"

	"shunt/bpf"
	"shunt/config/model"
)

// Redirect is the kernel's word on a connection or DNS query that it sent to the daemon.
type Redirect struct {
	Workload uint64 // The id of the caller's enrolled cgroup.
	Identity Identity
	Dialled  netip.AddrPort
	// Resolver is set if it is DNS.
	Resolver netip.AddrPort
	Binding  model.Binding
}

const boundFlag = uint32(bpf.ShuntFlagFLAG_BOUND)

func fromBinding(b bpf.ShuntBinding) model.Binding {
	binding := model.Binding{Link: b.Link, Mark: b.Mark, TOS: uint8(b.Tos)}
	if source := fromAddress(b.Source); !source.IsUnspecified() {
		binding.Source = source
	}
	return binding
}

// Arrival tells apart the connections to the daemon's listeners.
type Arrival struct {
	Netns     uint64
	Client    netip.AddrPort
	ProxyPort uint16
}

func (a Arrival) key() bpf.ShuntRedirectKey {
	return bpf.ShuntRedirectKey{Netns: a.Netns, Client: toSocket(a.Client), ProxyPort: uint32(a.ProxyPort)}
}

// TakeRedirect returns the record of a connection, once. One that dialled the listener itself has none.
func (s State) TakeRedirect(a Arrival) (Redirect, bool) {
	r, ok := s.takeRecord(a.key())
	if !ok {
		return Redirect{}, false
	}
	redirect := Redirect{Workload: r.Workload, Identity: Identity(r.Identity), Dialled: fromSocket(r.Dialled), Resolver: fromSocket(r.Resolver)}
	if r.Dialled.Port&boundFlag != 0 {
		var b bpf.ShuntBinding
		if s.Maps.RedirectBindings.LookupAndDelete(new(a.key()), &b) != nil {
			return Redirect{}, false
		}
		redirect.Binding = fromBinding(b)
	}
	return redirect, true
}

// ReturnRedirect puts a record back, for the daemon that the connection is passed to.
func (s State) ReturnRedirect(a Arrival, r Redirect) error {
	record := bpf.ShuntRedirect{Workload: r.Workload, Identity: uint64(r.Identity), Dialled: toSocket(r.Dialled), Resolver: toSocket(r.Resolver)}
	if b := r.Binding; b != (model.Binding{}) {
		record.Dialled.Port |= boundFlag
		if err := insert(s.Maps.RedirectBindings, new(a.key()), &bpf.ShuntBinding{Source: toAddress(b.Source), Link: b.Link, Mark: b.Mark, Tos: uint32(b.TOS)}); err != nil {
			return err
		}
	}
	return insert(s.Maps.Redirects, new(a.key()), &record)
}

// Ticket returns who sent a DNS query to a loopback address, and which resolver they meant.
func (s State) Ticket(netns uint64, to netip.Addr) (Redirect, bool) {
	var t bpf.ShuntTicket
	var asker bpf.ShuntAsker
	address := to.As16()
	key := &bpf.ShuntTicketKey{Netns: netns, Address: binary.NativeEndian.Uint32(address[12:])}
	if s.Maps.Tickets.Lookup(key, &t) != nil || t.Resolver.Port&boundFlag != 0 && s.Maps.Askers.Lookup(key, &asker) != nil {
		return Redirect{}, false
	}
	return Redirect{Workload: asker.Workload, Identity: Identity(t.Identity), Resolver: fromSocket(t.Resolver), Binding: fromBinding(asker.Binding)}, true
}

// Sweeper removes what sockets have left behind. An entry goes when two sweeps in a row have found it idle.
type Sweeper struct {
	State
	redirects map[bpf.ShuntRedirectKey]bpf.ShuntRedirect
	bindings  map[bpf.ShuntRedirectKey]bpf.ShuntBinding
	loads     map[bpf.ShuntLoadKey]int64
}

// Sweep removes the records of connections that were never accepted, and the loads that are zero.
func (s *Sweeper) Sweep() {
	s.redirects = sweepUnchanged(s.Maps.Redirects, s.redirects)
	s.bindings = sweepUnchanged(s.Maps.RedirectBindings, s.bindings)
	loads := entries[bpf.ShuntLoadKey, int64](s.Maps.Loads)
	for key, load := range loads {
		if old, seen := s.loads[key]; seen && old <= 0 && load <= 0 && s.Maps.Loads.Lookup(&key, &load) == nil && load <= 0 {
			_ = remove(s.Maps.Loads, key)
		}
	}
	s.loads = loads
}

// sweepUnchanged removes the entries that are as they were before, and returns all that it found.
func sweepUnchanged[K, V comparable](m *ebpf.Map, before map[K]V) map[K]V {
	now := entries[K, V](m)
	for key, value := range now {
		if old, seen := before[key]; seen && old == value {
			_ = remove(m, key)
		}
	}
	return now
}

// Stranded returns the cookies of the connected UDP sockets whose endpoint has
// left the service that they were steered to, by network namespace.
func (t *Tables) Stranded() map[uint64][]uint64 {
	sockets := entries[uint64, bpf.ShuntDatagramPeer](t.objects.DatagramPeers)
	if len(sockets) == 0 {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	pools, anywhere := map[uint64]*cluster{}, map[netip.AddrPort]bool{}
	for id, c := range t.clusters {
		for endpoint := range c.datagrams {
			anywhere[endpoint] = true
		}
		if c.datagrams != nil {
			pools[poolID(id)] = c
		}
	}
	stranded := map[uint64][]uint64{}
	for cookie, socket := range sockets {
		// A rule that now names another subset has not removed the endpoint.
		endpoint, pool := fromSocket(socket.Endpoint), pools[socket.Pool]
		serving := anywhere
		if pool != nil {
			serving = pool.datagrams
		}
		if !serving[endpoint] && !serving[netip.AddrPortFrom(endpoint.Addr(), model.OtherPorts)] {
			stranded[socket.Netns] = append(stranded[socket.Netns], cookie)
		}
	}
	return stranded
}

// Forget drops the record of a socket that Stranded returned.
func (s State) Forget(cookie uint64) { _ = remove(s.Maps.DatagramPeers, cookie) }
