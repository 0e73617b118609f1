// The lease, which a daemon renews for as long as it keeps the tables up to date.
//
// Like the tables, it is one daemon's and is not pinned. But other versions find it by its
// name among the maps of the attached programs, and read it: a new layout needs a new name.
#pragma once

#include "tables.h"

// Times are in nanoseconds of CLOCK_MONOTONIC, which stands still while the machine is suspended.
struct lease {
	__u64 term; // Zero if there is no lease.
	__u64 expires;
	// The connects and datagrams that were left alone because it had run out.
	__u64 unsteered;
};

MAP(shunt_lease, ARRAY, __u32, struct lease, 1, BPF_F_MMAPABLE);

// Set while only the daemon's DNS answers lead some callers to a rule that encrypts or refuses.
volatile __u32 names_guard;

// Returns the lease if it has run out. With no lease, the verifier removes all that depends on one.
INLINE struct lease *lapsed(void)
{
	__u32 only = 0;
	struct lease *lease = has_lease ? bpf_map_lookup_elem(&shunt_lease, &only) : 0;
	return lease && bpf_ktime_get_coarse_ns() >= *(volatile __u64 *)&lease->expires ? lease : 0;
}

INLINE bool dns_has_lapsed(void)
{
	return lapsed() && !names_guard;
}

INLINE enum outcome hand_back(struct lease *lease)
{
	__sync_fetch_and_add(&lease->unsteered, 1);
	return OUTCOME_PASSED;
}
