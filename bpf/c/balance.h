// From an action to an endpoint.
#pragma once

#include "match.h"

// How many endpoints ALGORITHM_LEAST compares.
#define LEAST_WINDOW 16

// A number below `total`, with a bias of under one in 2^32.
INLINE __u32 draw(const struct call *call, __u64 salt, __u32 total)
{
	__u64 bits = call->seed ? mix(call->seed + salt) : (__u64)bpf_get_prandom_u32() << 32 | bpf_get_prandom_u32();
	return bits % total;
}

struct search {
	__u32 first, count, value;
	__u32 in_targets;
};

// One step of a binary search for the first entry whose bound is above the value.
__noinline int narrow(struct search *s)
{
	if (!s || s->count <= 1)
		return 0;
	__u32 half = s->count / 2, index = s->first + half - 1, bound;
	if (s->in_targets) {
		struct target *target = bpf_map_lookup_elem(&targets, &index);
		bound = target ? target->bound : 0;
	} else {
		struct endpoint *endpoint = bpf_map_lookup_elem(&endpoints, &index);
		bound = endpoint ? endpoint->bound : 0;
	}
	if (s->value < bound) {
		s->count = half;
	} else {
		s->first += half;
		s->count -= half;
	}
	return 1;
}

__noinline int search(__u32 first, __u32 count, __u32 value, __u32 in_targets)
{
	struct search s = {first, count, value, in_targets};
	for (int i = 0; i < 24 && narrow(&s); i++)
		;
	return s.first;
}

struct least {
	__u64 pool, load, weight;
	__u32 index;
	__u32 unused; // Older verifiers refuse padding that was never written.
};

__noinline int compare_load(struct least *best, __u32 index)
{
	struct endpoint *endpoint = bpf_map_lookup_elem(&endpoints, &index);
	if (!best || !endpoint)
		return 0;
	struct load_key key = {.pool = best->pool, .endpoint = endpoint->to};
	__s64 *counted = bpf_map_lookup_elem(&loads, &key);
	__s64 load = counted ? *counted : 0;
	if (load < 0)
		load = 0;
	if (!best->weight || load * best->weight < best->load * endpoint->weight) {
		best->load = load;
		best->weight = endpoint->weight;
		best->index = index;
	}
	return 0;
}

// The fewest connections for its weight. A tie goes to `start`, whose turn it is.
__noinline int least_loaded(__u64 pool, __u32 first, __u32 count, __u32 start)
{
	struct least best = {.pool = pool, .index = start};
	for (__u32 i = 0; i < LEAST_WINDOW && i < count; i++)
		compare_load(&best, first + (start - first + i) % count);
	return best.index;
}

// Returns the index of one of several endpoints.
INLINE __u32 pick(struct call *call, struct cluster *cluster, const struct pool *pool, struct span span)
{
	__u32 value;
	if (pool->algorithm == ALGORITHM_HASH) {
		need_source(call);
		value = hash_address(&call->source, 0);
	} else if (pool->algorithm == ALGORITHM_RANDOM || call->seed) {
		value = draw(call, 2, span.total);
	} else {
		// arm64 has no fetching add before Linux 5.18, so two connects at one instant may share a turn.
		value = cluster->cursor % span.total * span.stride % span.total;
		__sync_fetch_and_add(&cluster->cursor, 1);
	}
	// Where each has a weight of 1, the value is the place.
	__u32 index = pool->algorithm != ALGORITHM_HASH && span.total == span.count ? span.first + value : search(span.first, span.count, value, false);
	if (pool->algorithm == ALGORITHM_LEAST && call->protocol == IPPROTO_TCP)
		return least_loaded(pool->id, span.first, span.count, index);
	return index;
}

// Sets call->chosen and call->pool. Returns 0 if there is no endpoint.
__noinline int balance(struct call *call, __u32 first, __u32 count, __u32 total)
{
	if (!call || !count)
		return 0;
	__u32 index = count == 1 ? first : search(first, count, draw(call, 1, total), true);
	struct target *target = bpf_map_lookup_elem(&targets, &index);
	if (!target)
		return 0;
	if (count > 1) {
		__u64 *drawn = bpf_map_lookup_elem(&draws, &index);
		if (drawn)
			__sync_fetch_and_add(drawn, 1);
	}
	index = target->cluster;
	struct cluster *cluster = bpf_map_lookup_elem(&clusters, &index);
	if (!cluster)
		return 0;
	call->pool = index = *(volatile __u64 *)&cluster->pool;
	struct pool *pool = bpf_map_lookup_elem(&pools, &index);
	if (!pool)
		return 0;
	if (pool->algorithm == ALGORITHM_DIALLED) {
		if (pool->dialled_port)
			call->chosen.port = pool->dialled_port;
		return 1;
	}

	bool ipv4 = is_ipv4(&call->dialled.address);
	if (call->dual && !(ipv4 ? pool->ipv4.count : pool->ipv6.count))
		ipv4 = !ipv4;
	struct span span = pool->ipv6;
	if (ipv4)
		span = pool->ipv4;
	if (!span.count)
		return 0;

	index = span.count == 1 ? span.first : pick(call, cluster, pool, span);
	struct endpoint *endpoint = bpf_map_lookup_elem(&endpoints, &index);
	if (!endpoint)
		return 0;
	call->chosen = endpoint->to;
	return 1;
}

// Changes a load and returns its new value. One that finds no room counts as 0.
INLINE __s64 add_load(const struct load_key *key, __s64 change)
{
	__s64 *load = bpf_map_lookup_elem(&loads, key);
	if (!load && change > 0) {
		__s64 zero = 0;
		bpf_map_update_elem(&loads, key, &zero, BPF_NOEXIST);
		load = bpf_map_lookup_elem(&loads, key);
		if (!load)
			__sync_fetch_and_add(&insert_failures, 1);
	}
	if (!load)
		return 0;
	__sync_fetch_and_add(load, change);
	return *(volatile __s64 *)load;
}

// Takes a socket out of its loads, once: close(2) and the end of the connection can race.
INLINE void release_hold(struct hold *hold)
{
	if (!hold)
		return;
	bpf_spin_lock(&hold->lock);
	__u32 held = hold->held;
	hold->held = 0;
	bpf_spin_unlock(&hold->lock);
	if (held && hold->pool.pool)
		add_load(&hold->pool, -1);
	if (held && hold->endpoint.pool)
		add_load(&hold->endpoint, -1);
}

INLINE bool counts_loads(const struct pool *pool)
{
	return pool->max_connections || pool->algorithm == ALGORITHM_LEAST;
}

// Counts a connection in its pool's loads. Returns false if the pool is at its limit.
OWN_FRAME bool take_hold(struct bpf_sock_addr *ctx, const struct call *call, const struct pool *pool)
{
	struct hold *hold = bpf_sk_storage_get(&holds, ctx->sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
	if (!hold)
		return true;
	release_hold(hold);
	hold->pool.pool = hold->endpoint.pool = 0;
	if (pool->max_connections) {
		hold->pool.pool = pool->id;
		hold->pool.netns = call->netns;
		if (add_load(&hold->pool, 1) > pool->max_connections) {
			add_load(&hold->pool, -1);
			return false;
		}
	}
	if (pool->algorithm == ALGORITHM_LEAST) {
		hold->endpoint.pool = pool->id;
		hold->endpoint.endpoint = call->chosen;
		add_load(&hold->endpoint, 1);
	}
	hold->held = 1;
	return true;
}
