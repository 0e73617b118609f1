// Workloads whose packets pass an IP filter of systemd's, which judges the address that these programs choose.
// The tables are one daemon's, like the rules.
#pragma once

#include "match.h"

// The ways to the daemon.
enum way { WAY_PROXY4 = 1, WAY_PROXY6 = 2, WAY_DNS = 4 };

struct filter {
	// The ways that it shuts, and those of them that the workload has needed.
	__u32 shut, missed;
};

struct filtered_peer {
	__u64 workload;
	struct address address;
};

// It stays 0 until a workload has a filter, so that no other host pays for a lookup.
volatile __u32 has_filters;

MAP(filters, HASH, __u64, struct filter, 4096, BPF_F_NO_PREALLOC);
// The endpoints that such workloads have been sent to. The daemon takes them out, and asks the filter about each.
MAP(filtered_peers, HASH, struct filtered_peer, __u8, 4096, BPF_F_NO_PREALLOC);

// Reports whether the caller's filter would drop what is sent one way.
__noinline int is_shut(const struct call *call, __u32 way)
{
	if (!call)
		return 0;
	// Linux 6.1 takes no key that lies in an argument.
	__u64 workload = call->workload;
	struct filter *filter = bpf_map_lookup_elem(&filters, &workload);
	if (!filter || !(filter->shut & way))
		return 0;
	filter->missed |= way;
	return 1;
}

// Notes the endpoint of a call that does not go to the daemon.
__noinline int note_filtered_peer(const struct call *call)
{
	if (!call || call->redirected || call->resolver.port)
		return 0;
	struct filtered_peer peer = {call->workload, call->chosen.address};
	__u8 seen = 1;
	if (bpf_map_lookup_elem(&filters, &peer.workload) && !bpf_map_lookup_elem(&filtered_peers, &peer))
		bpf_map_update_elem(&filtered_peers, &peer, &seen, BPF_NOEXIST);
	return 0;
}

// Only so that bpf2go sees this type.
const enum way *unused_way __attribute__((unused));
