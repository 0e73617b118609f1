// The pods that take calls to their own addresses through the tunnel.
#pragma once

#include "match.h"

// An entry is only ever added or removed, since a lookup can miss one that is being replaced.
struct covered_port {
	struct address address;
	__u16 port; // Zero stands for all that are not exempt.
	__u16 exempt;
};

// Like the tables, it is one daemon's. The loader sets its size.
MAP(covered_ports, HASH, struct covered_port, __u8, 1, BPF_F_NO_PREALLOC);

volatile const __u32 has_identity;

__noinline int is_covered(const struct call *call)
{
	if (!call || call->protocol != IPPROTO_TCP || call->dialled.port == TUNNEL_PORT)
		return 0;
	struct covered_port key = {call->dialled.address, call->dialled.port};
	if (bpf_map_lookup_elem(&covered_ports, &key))
		return 1;
	key.port = 0;
	if (!bpf_map_lookup_elem(&covered_ports, &key))
		return 0;
	key.port = call->dialled.port;
	key.exempt = 1;
	return !bpf_map_lookup_elem(&covered_ports, &key);
}

// Reports whether a call leaves the caller for the address that it dialled, and no rule has picked that as an endpoint.
__noinline int goes_as_dialled(const struct call *call)
{
	if (!call)
		return 0;
	__u32 index = call->pool; // Linux 6.1 takes no key that lies in an argument.
	struct pool *pool = index ? bpf_map_lookup_elem(&pools, &index) : 0;
	struct socket_address own = {call->source, call->dialled.port};
	return (!pool || pool->algorithm == ALGORITHM_DIALLED) && same(&call->chosen, &call->dialled) && !same(&own, &call->dialled);
}
