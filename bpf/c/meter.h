// Counts the TCP connections that are steered in the kernel, for --istio-metrics. With has_meter, these maps are pinned as those of state.h are.
//
// Nothing runs for a packet. A connection's bytes are added when it ends, and until then the daemon asks the socket.
#pragma once

#include "match.h"

volatile const __u32 has_meter;

enum failure { FAILURE_NONE, FAILURE_CONNECT, FAILURE_NO_ENDPOINT, FAILURE_OVERFLOW };

struct tally_key {
	__u64 workload, netns;
	// Both are zero past the workload's share. So is the endpoint if the caller chose the address, since there is no end of those.
	__u64 pool;
	struct socket_address endpoint;
	enum failure failure;
};

// The bytes are those that the workload wrote and read.
struct tally {
	__u64 opened, closed, written, read;
};

enum stage { STAGE_NONE, STAGE_CONNECTING, STAGE_OPEN };

struct metered {
	struct tally_key key;
	enum stage stage;
	// The socket counts a SYN and a FIN as a byte each. These say which FINs there have been.
	__u16 wrote_fin, read_fin;
	// What it had read when its own FIN was acknowledged.
	__u64 read_by_then;
};

#define TALLIES 65536
#define TALLY_SHARE (TALLIES / 8)

MAP(metered, SK_STORAGE, int, struct metered, 0, BPF_F_NO_PREALLOC);
MAP(tallies, HASH, struct tally_key, struct tally, TALLIES, BPF_F_NO_PREALLOC);
// How much of each the daemons have reported. No program uses it.
MAP(tallies_taken, HASH, struct tally_key, struct tally, TALLIES, BPF_F_NO_PREALLOC);
// How many tallies each workload has. The programs count up, and each harvest sets it right.
MAP(tallies_held, HASH, __u64, __u64, 4096, BPF_F_NO_PREALLOC);

// Past the workload's share, it takes the destination out of the key.
INLINE struct tally *tally_of(struct tally_key *key)
{
	struct tally *tally = bpf_map_lookup_elem(&tallies, key);
	if (tally)
		return tally;
	struct tally zero = {};
	__u64 *held = bpf_map_lookup_elem(&tallies_held, &key->workload);
	if (!held) {
		bpf_map_update_elem(&tallies_held, &key->workload, &zero.opened, BPF_NOEXIST);
		held = bpf_map_lookup_elem(&tallies_held, &key->workload);
	}
	if (held && *held >= TALLY_SHARE) {
		key->pool = 0;
		key->endpoint = (struct socket_address){};
	}
	if (!bpf_map_update_elem(&tallies, key, &zero, BPF_NOEXIST) && held)
		__sync_fetch_and_add(held, 1);
	tally = bpf_map_lookup_elem(&tallies, key);
	if (!tally)
		__sync_fetch_and_add(&insert_failures, 1);
	return tally;
}

INLINE void tally_failure(struct metered *m, enum failure failure)
{
	m->stage = STAGE_NONE;
	m->key.failure = failure;
	struct tally *tally = tally_of(&m->key);
	if (tally) {
		__sync_fetch_and_add(&tally->opened, 1);
		__sync_fetch_and_add(&tally->closed, 1);
	}
}

// Begins to count a connect that has a pool.
OWN_FRAME int meter_connect(struct bpf_sock_addr *ctx, const struct call *call, enum failure failure)
{
	__u32 index = call->pool;
	struct pool *pool = bpf_map_lookup_elem(&pools, &index);
	struct metered *m = bpf_sk_storage_get(&metered, ctx->sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
	if (!pool || !m)
		return 0;
	__builtin_memset(m, 0, sizeof(*m));
	m->key.workload = call->workload;
	m->key.netns = call->netns;
	m->key.pool = pool->id;
	if (failure) {
		tally_failure(m, failure);
		return 0;
	}
	if (pool->algorithm != ALGORITHM_DIALLED)
		m->key.endpoint = call->chosen;
	m->stage = STAGE_CONNECTING;
	return 0;
}

// Undoes that, for a socket whose connect failed before its SYN.
INLINE void meter_forget(struct bpf_sock *sk)
{
	struct metered *m = bpf_sk_storage_get(&metered, sk, 0, 0);
	if (m)
		m->stage = STAGE_NONE;
}

INLINE __u64 less(__u64 count, __u64 marks)
{
	return count > marks ? count - marks : 0;
}

OWN_FRAME int meter_state(struct bpf_sock_ops *ops, struct bpf_sock *sk, __u32 from, __u32 to)
{
	struct metered *m = bpf_sk_storage_get(&metered, sk, 0, 0);
	if (!m || m->stage == STAGE_NONE)
		return 0;
	if (m->stage == STAGE_CONNECTING) {
		if (to == BPF_TCP_CLOSE) {
			tally_failure(m, FAILURE_CONNECT);
		} else if (to == BPF_TCP_ESTABLISHED) {
			struct tally *tally = tally_of(&m->key);
			m->stage = tally ? STAGE_OPEN : STAGE_NONE;
			if (tally)
				__sync_fetch_and_add(&tally->opened, 1);
		}
		return 0;
	}
	if (to == BPF_TCP_CLOSE_WAIT || to == BPF_TCP_CLOSING)
		m->read_fin = 1;
	if (to == BPF_TCP_FIN_WAIT2) {
		m->wrote_fin = 1;
		m->read_by_then = ops->bytes_received;
	}
	if (to != BPF_TCP_CLOSE)
		return 0;
	// First, so that the daemon never finds its bytes both here and in the socket.
	m->stage = STAGE_NONE;
	__u64 acked = ops->bytes_acked, received = ops->bytes_received;
	if ((from == BPF_TCP_LAST_ACK || from == BPF_TCP_CLOSING) && ops->snd_una == ops->snd_nxt)
		m->wrote_fin = 1;
	// A socket that its owner has closed leaves this state without waiting for the FIN.
	if (from == BPF_TCP_FIN_WAIT2 && received > m->read_by_then)
		m->read_fin = 1;
	struct tally *tally = tally_of(&m->key);
	if (tally) {
		__sync_fetch_and_add(&tally->written, less(acked, 1 + m->wrote_fin));
		__sync_fetch_and_add(&tally->read, less(received, m->read_fin));
		__sync_fetch_and_add(&tally->closed, 1);
	}
	return 0;
}
