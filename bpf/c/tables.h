// The rules. Each daemon fills a set of these tables and then swaps its
// programs in, so their layout may change freely. The loader sets their sizes.
// To grow one, the daemon copies it, which is why every array can be mapped.
//
//   destination -> slot -> head -> tests ... -> action -> target -> slot -> pool -> endpoint
//
// Only `heads` and `clusters` change under a running program, each by one
// aligned store. All else is written first, under free indexes, and never again.
#pragma once

#include "base.h"

enum flag {
	// In a jump, which otherwise is the index of a test. Zero leaves the socket alone.
	FLAG_ACTION = 1 << 30,
	// In a head, beside its jump.
	FLAG_LOOPBACK = 1 << 29,
	// In a head: the endpoint that its action picks counts as the dialled address.
	FLAG_AGAIN = 1 << 28,
	FLAG_INDEX = FLAG_LOOPBACK - 1,
	// The SO_PRIORITY of the daemon's listeners. Only a privileged process can set one so high.
	FLAG_OWN_PRIORITY = 0x73680000,
	// In a redirect's dialled port it says that there is a binding, and in a ticket's that there is an asker.
	// A daemon that knows neither reads only 16 bits.
	FLAG_BOUND = 1 << 16,
	// A walk takes at most the square of this many tests.
	FLAG_WALK_ROOT = 128,
};

struct destination {
	__u32 prefix_length; // In bits, from `protocol` on.
	__u8 protocol;
	__u8 ipv4; // Keeps IPv4 out of ::/0.
	__u16 port; // Zero stands for the ports of an address that have no entry.
	struct address address;
};

// The kernel reuses a deleted hash element at once. So this is read as one
// word, and its upper half is a hash of the key, which tells a reused one.
typedef __u64 slot_ref;

enum test_kind { TEST_DESTINATION, TEST_SOURCE, TEST_TRAIT };

struct test {
	struct address value, mask;
	__u64 trait;
	__u32 yes, no;
	enum test_kind kind;
};

enum verdict { VERDICT_BALANCE, VERDICT_PASSTHROUGH, VERDICT_PROXY, VERDICT_PROXY_ONLY, VERDICT_REFUSE };

// When an action leaves the socket alone, once the lease has run out.
enum lapse { LAPSE_NEVER, LAPSE_ALWAYS, LAPSE_WITHOUT_PROXY };

struct action {
	enum verdict verdict;
	__u32 counter;
	__u32 first, count; // Of `targets`.
	__u32 total;        // Their weight.
	enum lapse lapse;
};

// The draws below `bound`, and not below the bound before, pick this one.
struct target {
	__u32 bound;
	__u32 cluster;
};

struct cluster {
	__u64 pool;
	__u64 cursor;
};

enum algorithm { ALGORITHM_ROUND_ROBIN, ALGORITHM_RANDOM, ALGORITHM_LEAST, ALGORITHM_HASH, ALGORITHM_DIALLED };

// The endpoints of one family. `stride` has no factor in common with `total`,
// so that its multiples visit every unit of weight once in each round.
struct span {
	__u32 first, count, total, stride;
};

struct pool {
	__u64 id; // The same for a cluster in every daemon.
	struct span ipv4, ipv6;
	enum algorithm algorithm;
	__u32 max_connections;
	__u32 connect_timeout; // In milliseconds.
	__u32 keepalive, keep_idle, keep_interval, keep_probes;
	__u32 dialled_port; // With ALGORITHM_DIALLED, replaces the port unless it is 0.
};

// With ALGORITHM_HASH it is a point of a ring, at `bound`. Port 0 stands for the dialled one.
struct endpoint {
	struct socket_address to;
	__u32 bound;
	__u32 weight;
};

enum outcome {
	OUTCOME_STEERED,
	OUTCOME_PASSED,
	OUTCOME_PROXIED,
	OUTCOME_BYPASSED,
	OUTCOME_REFUSED,
	OUTCOME_OVERFLOW,
	OUTCOME_COUNT,
};

struct counter {
	__u64 outcomes[OUTCOME_COUNT];
};

struct flow {
	__u64 workload;
	struct socket_address dialled, chosen;
	struct address source;
	__u32 counter;
	enum outcome outcome;
};

MAP(addresses, HASH, struct destination, slot_ref, 1, BPF_F_NO_PREALLOC);
MAP(ranges, LPM_TRIE, struct destination, slot_ref, 1, BPF_F_NO_PREALLOC);
MAP(heads, ARRAY, __u32, __u64, 1, BPF_F_MMAPABLE);
MAP(tests, ARRAY, __u32, struct test, 1, BPF_F_MMAPABLE);
MAP(actions, ARRAY, __u32, struct action, 1, BPF_F_MMAPABLE);
MAP(targets, ARRAY, __u32, struct target, 1, BPF_F_MMAPABLE);
MAP(clusters, ARRAY, __u32, struct cluster, 1, BPF_F_MMAPABLE);
MAP(pools, ARRAY, __u32, struct pool, 1, BPF_F_MMAPABLE);
MAP(endpoints, ARRAY, __u32, struct endpoint, 1, BPF_F_MMAPABLE);
MAP(counters, ARRAY, __u32, struct counter, 1, BPF_F_MMAPABLE);
// For each target, the connections that drew it.
MAP(draws, ARRAY, __u32, __u64, 1, BPF_F_MMAPABLE);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 256 << 10);
} flows SEC(".maps");

volatile const __u32 can_set_retval;
volatile const __u32 bypass_proxy;
volatile const __u32 capture_dns;
volatile const __u32 ticks_per_second;
volatile const __u32 has_lease;

volatile __u32 watching;
// Records that found their map full.
volatile __u64 insert_failures;

// Only so that bpf2go sees these types.
const struct flow *unused_flow __attribute__((unused));
const enum flag *unused_flag __attribute__((unused));
