// From a destination and a caller to an action.
//
// Functions that are not static are verified once, on their own, which keeps
// the loops here cheap to load on kernels that have no bpf_loop.
// None may take a program's context, which a kernel with no BTF takes for plain memory.
#pragma once

#include "state.h"
#include "tables.h"

#define MAX_CGROUP_DEPTH 24
#define USUAL_CGROUP_DEPTH 5

// All that is known of one connect or send.
struct call {
	__u64 workload, identity, netns;
	// Makes the draws repeatable, if it is not 0.
	__u64 seed;
	struct socket_address dialled, chosen;
	struct address source;
	__u32 protocol;
	// The socket can reach both families.
	__u32 dual;
	__u32 bound;
	__u32 pool;
	// It is set only for a call that goes to the daemon.
	struct binding binding;
	// Where the dialled address has led by FLAG_AGAIN, if it has.
	struct address onward;
	// The resolver, if the call goes to the daemon for DNS.
	struct socket_address resolver;
	// It is a TCP connection for the daemon.
	__u32 redirected;
};

// Gives an unbound socket the source that it would get.
INLINE void take_source(struct call *call, const struct network *network)
{
	if (call->bound || !network)
		return;
	call->source = network->source6;
	if (is_ipv4(&call->dialled.address))
		call->source = network->source4;
}

// Most calls have no use for their source, so whatever reads it asks for it first.
__noinline int need_source(struct call *call)
{
	if (!call || !is_unspecified(&call->source))
		return 0;
	__u64 netns = call->netns; // Linux 6.1 takes no key that lies in an argument.
	take_source(call, bpf_map_lookup_elem(&networks, &netns));
	return 0;
}

INLINE __u64 read_head(slot_ref *ref, __u32 check)
{
	if (!ref)
		return 0;
	slot_ref value = *(volatile slot_ref *)ref;
	__u32 slot = value;
	if (value >> 32 != check)
		return 0;
	volatile __u64 *head = bpf_map_lookup_elem(&heads, &slot);
	return head ? *head : 0;
}

INLINE __u32 exact_head(const struct destination *key)
{
	slot_ref *ref = bpf_map_lookup_elem(&addresses, key);
	return ref ? read_head(ref, hash_address(&key->address, (__u32)key->port << 16 | key->protocol)) : 0;
}

INLINE __u32 find_head(const struct call *call)
{
	struct destination key = {
		.prefix_length = 32 + 128,
		.protocol = call->protocol,
		.ipv4 = is_ipv4(&call->dialled.address),
		.port = call->dialled.port,
		.address = call->dialled.address,
	};
	__u32 head = exact_head(&key);
	if (head)
		return head;
	key.port = 0;
	head = exact_head(&key);
	if (head || is_link_local6(&key.address))
		return head;
	key.port = call->dialled.port;
	return read_head(bpf_map_lookup_elem(&ranges, &key), (__u32)key.port << 16 | key.protocol);
}

// Finds the nearest enrolled cgroup at or above the calling task's.
__noinline int identify(struct call *call)
{
	if (!call)
		return 0;
	__u64 own = bpf_get_current_cgroup_id(), id = own;
	struct workload *workload = bpf_map_lookup_elem(&workloads, &id);
	int deepest = workload || bpf_get_current_ancestor_cgroup_id(USUAL_CGROUP_DEPTH + 1) ? MAX_CGROUP_DEPTH : USUAL_CGROUP_DEPTH;
	for (int level = deepest; !workload && level >= 0; level--) {
		id = bpf_get_current_ancestor_cgroup_id(level);
		if (id && id != own)
			workload = bpf_map_lookup_elem(&workloads, &id);
	}
	if (!workload)
		return 0;
	call->workload = id;
	call->identity = workload->identity;
	return call->identity != 0;
}

__noinline int run_test(struct call *call, __u32 index)
{
	struct test *test = bpf_map_lookup_elem(&tests, &index);
	if (!call || !test)
		return 0;
	if (test->kind == TEST_TRAIT) {
		struct trait key = {call->identity, test->trait};
		return bpf_map_lookup_elem(&traits, &key) ? test->yes : test->no;
	}
	struct address a = call->dialled.address;
	if (test->kind == TEST_SOURCE) {
		need_source(call);
		a = call->source;
	}
	__u32 differs = is_ipv4(&a) ^ is_ipv4(&test->value);
	for (int i = 0; i < 4; i++)
		differs |= (a.words[i] & test->mask.words[i]) ^ test->value.words[i];
	return differs ? test->no : test->yes;
}

__noinline int run_tests(struct call *call, __u32 jump)
{
	for (int i = 0; i < FLAG_WALK_ROOT && jump && !(jump & FLAG_ACTION); i++)
		jump = run_test(call, jump);
	return jump;
}

// Returns the index of the action, or 0.
__noinline int walk(struct call *call, __u32 jump)
{
	for (int i = 0; i < FLAG_WALK_ROOT && jump && !(jump & FLAG_ACTION); i++)
		jump = run_tests(call, jump);
	return jump & FLAG_ACTION ? jump & FLAG_INDEX : 0;
}
