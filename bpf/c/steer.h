// What happens inside connect(2) and sendto(2).
#pragma once

#include "balance.h"
#include "covered.h"
#include "lease.h"
#include "meter.h"
#include "redirect.h"

// ASK_DAEMON is REWRITE for a datagram that goes to a ticket.
enum result { LEAVE, REWRITE, REFUSE, ASK_DAEMON };

// A datagram may bring a source address of its own, which is then in the call already.
INLINE void find_source(struct bpf_sock_addr *ctx, struct call *call)
{
	struct bpf_sock *sk = ctx->sk;
	bool ipv4 = is_ipv4(&call->dialled.address);
	if (is_unspecified(&call->source))
		call->source = from_ipv4(sk->src_ip4);
	if (!ipv4) {
		// The barrier keeps each load at a constant offset, as the verifier needs.
		asm volatile("" : "+r"(sk));
		call->source = (struct address){{sk->src_ip6[0], sk->src_ip6[1], sk->src_ip6[2], sk->src_ip6[3]}};
	}
	call->bound = !is_unspecified(&call->source);
}

__noinline int record(struct call *call, __u32 index, __u32 outcome)
{
	struct counter *counter = bpf_map_lookup_elem(&counters, &index);
	if (!call || !counter || outcome >= OUTCOME_COUNT)
		return 0;
	__sync_fetch_and_add(&counter->outcomes[outcome], 1);
	if (!watching)
		return 0;
	need_source(call);
	struct flow flow = {call->workload, call->dialled, call->chosen, call->source, index, outcome};
	return bpf_ringbuf_output(&flows, &flow, sizeof(flow), 0);
}

INLINE enum outcome act(struct bpf_sock_addr *ctx, struct call *call, const struct action *action, const struct network *network,
			bool connecting)
{
	struct lease *lease = has_lease && action->lapse != LAPSE_NEVER ? lapsed() : 0;
	// A proxy that is listening may be the daemon that has hung.
	if (lease && action->lapse == LAPSE_ALWAYS && (action->verdict == VERDICT_BALANCE || bypass_proxy))
		return hand_back(lease);
	enum outcome outcome = OUTCOME_STEERED;
	switch (action->verdict) {
	case VERDICT_PASSTHROUGH:
		return OUTCOME_PASSED;
	case VERDICT_PROXY:
	case VERDICT_PROXY_ONLY:
		if (connecting && call->protocol == IPPROTO_TCP && to_proxy(ctx, call, network))
			return OUTCOME_PROXIED;
		// A socket that cannot be untied from its link goes on, if the rules may not be about it.
		if (action->verdict == VERDICT_PROXY_ONLY || (!bypass_proxy && (!call->binding.link || action->count)))
			return OUTCOME_REFUSED;
		if (lease)
			return hand_back(lease);
		outcome = OUTCOME_BYPASSED;
		if (!action->count)
			return outcome;
		// Fall through.
	case VERDICT_BALANCE:
		return balance(call, action->first, action->count, action->total) ? outcome : OUTCOME_REFUSED;
	default:
		return OUTCOME_REFUSED;
	}
}

// The datagrams of one socket go to one endpoint.
INLINE void seed(struct bpf_sock_addr *ctx, struct call *call, bool connecting)
{
	if (!connecting)
		call->seed = hash_address(&call->dialled.address, bpf_get_socket_cookie(ctx)) | 1;
}

// Follows a head that has FLAG_AGAIN, and makes the endpoint the dialled address. Returns false if there is none.
INLINE bool redial(struct call *call, __u32 head)
{
	__u32 index = head & ~FLAG_AGAIN & FLAG_INDEX;
	struct action *action = bpf_map_lookup_elem(&actions, &index);
	if (!action)
		return false;
	bool found = balance(call, action->first, action->count, action->total);
	call->chosen.port = call->dialled.port;
	record(call, action->counter, found ? OUTCOME_STEERED : OUTCOME_REFUSED);
	if (found)
		call->dialled = call->chosen;
	call->pool = 0;
	return found;
}

// Decides about call->dialled by its head, and fills in the rest of the call.
INLINE enum result follow(struct bpf_sock_addr *ctx, struct call *call, __u32 head, bool connecting)
{
	bool dns = capture_dns && call->dialled.port == DNS_PORT && !dns_has_lapsed();
	if (head && is_loopback(&call->dialled.address) &&
	    (!(head & FLAG_LOOPBACK) || listener(ctx, call->protocol, &call->dialled) != NOBODY))
		head = 0;
	bool covered = has_identity && connecting && is_covered(call);
	if ((!head && !dns && !covered) || !identify(call))
		return LEAVE;

	call->netns = bpf_get_netns_cookie(ctx);
	call->chosen = call->dialled;
	seed(ctx, call, connecting);
	find_source(ctx, call);

	__u32 index = head & FLAG_ACTION ? head & FLAG_INDEX : walk(call, head & ~FLAG_LOOPBACK);
	struct action *action = index ? bpf_map_lookup_elem(&actions, &index) : 0;
	// Only what may go to the daemon needs the network.
	struct network *network = 0;
	if (dns || covered || (action && action->verdict != VERDICT_BALANCE)) {
		network = bpf_map_lookup_elem(&networks, &call->netns);
		take_source(call, network);
	}
	enum outcome outcome = action ? act(ctx, call, action, network, connecting) : OUTCOME_PASSED;
	if (covered && outcome != OUTCOME_PROXIED && outcome != OUTCOME_REFUSED && goes_as_dialled(call)) {
		call->pool = 0;
		outcome = to_proxy(ctx, call, network) ? OUTCOME_PROXIED : OUTCOME_REFUSED;
	}
	if (action) {
		if (connecting && call->pool && call->protocol == IPPROTO_TCP && outcome != OUTCOME_REFUSED) {
			struct pool *pool = bpf_map_lookup_elem(&pools, &call->pool);
			if (pool && counts_loads(pool) && !take_hold(ctx, call, pool))
				outcome = OUTCOME_OVERFLOW;
		}
		// Only now, since loads are counted by endpoint.
		if (!call->chosen.port)
			call->chosen.port = call->dialled.port;
		record(call, action->counter, outcome);
	}
	if (outcome >= OUTCOME_REFUSED) {
		if (has_meter && call->pool && call->protocol == IPPROTO_TCP)
			meter_connect(ctx, call, outcome == OUTCOME_OVERFLOW ? FAILURE_OVERFLOW : FAILURE_NO_ENDPOINT);
		return REFUSE;
	}

	call->redirected = outcome == OUTCOME_PROXIED;
	if (dns && !call->redirected) {
		call->resolver = call->chosen;
		if (to_resolver(ctx, call, network, connecting)) {
			call->redirected = call->protocol == IPPROTO_TCP;
			call->pool = 0;
		} else {
			call->resolver = (struct socket_address){};
		}
	}
	return call->pool || !same(&call->chosen, &call->dialled) ? REWRITE : LEAVE;
}

// Decides about call->dialled, and fills in the rest of the call.
INLINE enum result decide(struct bpf_sock_addr *ctx, struct call *call, bool connecting)
{
	struct address dialled = call->dialled.address;
	__u32 head = find_head(call);
	if (head & FLAG_AGAIN) {
		if (!identify(call))
			return LEAVE;
		seed(ctx, call, connecting);
		if (!redial(call, head))
			return REFUSE;
		call->onward = call->dialled.address;
		head = find_head(call);
	}
	enum result result = follow(ctx, call, head & ~FLAG_AGAIN, connecting);
	call->dialled.address = dialled;
	return result == LEAVE && !is_unspecified(&call->onward) ? REWRITE : result;
}

INLINE void set_option(void *ctx, int level, int name, __u32 value)
{
	if (value)
		bpf_setsockopt(ctx, level, name, &value, sizeof(value));
}

INLINE void tune(struct bpf_sock_addr *ctx, const struct pool *pool, struct peer *peer)
{
	if (pool->connect_timeout) {
		peer->connect_timeout = pool->connect_timeout;
		// This fails before Linux 6.1, and then leaves 0.
		bpf_getsockopt(ctx, IPPROTO_TCP, TCP_USER_TIMEOUT, &peer->own_timeout, sizeof(peer->own_timeout));
		set_option(ctx, IPPROTO_TCP, TCP_USER_TIMEOUT, pool->connect_timeout);
	}
	if (pool->keepalive) {
		set_option(ctx, SOL_SOCKET, SO_KEEPALIVE, 1);
		set_option(ctx, IPPROTO_TCP, TCP_KEEPIDLE, pool->keep_idle);
		set_option(ctx, IPPROTO_TCP, TCP_KEEPINTVL, pool->keep_interval);
		set_option(ctx, IPPROTO_TCP, TCP_KEEPCNT, pool->keep_probes);
	}
}

INLINE void note_datagram_peer(const struct call *call, __u64 cookie, __u64 pool)
{
	struct datagram_peer entry;
	__builtin_memset(&entry, 0, sizeof(entry));
	entry.netns = call->netns;
	entry.pool = pool;
	entry.endpoint = call->chosen;
	if (bpf_map_update_elem(&datagram_peers, &cookie, &entry, BPF_ANY))
		__sync_fetch_and_add(&insert_failures, 1);
}

INLINE void forget_datagram_peer(void *ctx)
{
	__u64 cookie = bpf_get_socket_cookie(ctx);
	bpf_map_delete_elem(&datagram_peers, &cookie);
}

INLINE void restore_timeout(void *ctx, struct peer *peer)
{
	if (!peer->connect_timeout)
		return;
	__u32 own = peer->own_timeout;
	bpf_setsockopt(ctx, IPPROTO_TCP, TCP_USER_TIMEOUT, &own, sizeof(own));
	peer->connect_timeout = 0;
}

// Undoes an earlier connect of the same socket.
INLINE void forget_peer(struct bpf_sock_addr *ctx, struct peer *peer, __u32 protocol)
{
	if (protocol == IPPROTO_UDP)
		forget_datagram_peer(ctx);
	else
		restore_timeout(ctx, peer);
	__builtin_memset(peer, 0, sizeof(*peer));
}

INLINE enum result on_connect(struct bpf_sock_addr *ctx, struct call *call, bool ipv6)
{
	if (call->protocol != IPPROTO_TCP && call->protocol != IPPROTO_UDP)
		return LEAVE;
	struct peer *peer = bpf_sk_storage_get(&peers, ctx->sk, 0, 0);
	if (peer && call->protocol == IPPROTO_TCP) {
		// While links move between nested cgroups, one connect runs this twice.
		if (peer->pending && same(&peer->actual, &call->dialled))
			return LEAVE;
		release_hold(bpf_sk_storage_get(&holds, ctx->sk, 0, 0));
		if (has_meter)
			meter_forget(ctx->sk);
		if (peer->redirected)
			restore_binding(ctx);
	}

	call->dual = ipv6;
	enum result result = decide(ctx, call, true);
	// A UDP socket that is refused stays connected where it was.
	if (peer && (result != REFUSE || call->protocol == IPPROTO_TCP))
		forget_peer(ctx, peer, call->protocol);
	if (result != REWRITE)
		return result;
	peer = bpf_sk_storage_get(&peers, ctx->sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
	if (!peer) {
		__sync_fetch_and_add(&insert_failures, 1);
		return REFUSE;
	}
	// It is new, or has just been forgotten.
	peer->workload = call->workload;
	peer->identity = call->identity;
	peer->dialled = call->dialled;
	peer->actual = call->chosen;
	peer->resolver = call->resolver;
	peer->redirected = call->redirected;
	peer->pending = call->protocol == IPPROTO_TCP;
	if (call->redirected || call->resolver.port)
		keep_source(ctx, call, ipv6);

	struct pool *pool = call->pool ? bpf_map_lookup_elem(&pools, &call->pool) : 0;
	if (has_meter && pool && call->protocol == IPPROTO_TCP)
		meter_connect(ctx, call, FAILURE_NONE);
	if (pool && call->protocol == IPPROTO_TCP)
		tune(ctx, pool, peer);
	else if (pool && pool->algorithm != ALGORITHM_DIALLED)
		note_datagram_peer(call, bpf_get_socket_cookie(ctx), pool->id);
	return REWRITE;
}

// Returns the place of an endpoint among a socket's recent ones, or RECENT_PEERS.
INLINE __u32 find_recent(const struct recent *recent, const struct socket_address *actual)
{
	for (__u32 i = 0; i < RECENT_PEERS && i < recent->count; i++)
		if (same(&recent->peers[i].actual, actual))
			return i;
	return RECENT_PEERS;
}

__noinline int add_recent(struct recent *recent, const struct call *call, __u32 rewritten)
{
	if (!recent || !call)
		return 0;
	__u64 i = find_recent(recent, &call->chosen);
	if (i >= RECENT_PEERS) {
		if (!rewritten)
			return 0;
		i = recent->next++;
		if (recent->count < RECENT_PEERS)
			recent->count++;
	}
	asm volatile("" : "+r"(i));
	i &= RECENT_PEERS - 1;
	recent->peers[i].actual = call->chosen;
	recent->peers[i].dialled = call->dialled;
	return 0;
}

// Notes whom the replies of call->chosen should seem to come from.
INLINE void remember(struct bpf_sock_addr *ctx, const struct call *call)
{
	bool rewritten = !same(&call->chosen, &call->dialled);
	struct recent *recent = bpf_sk_storage_get(&recents, ctx->sk, 0, rewritten ? BPF_SK_STORAGE_GET_F_CREATE : 0);
	if (recent)
		add_recent(recent, call, rewritten);
}

INLINE bool is_connected_to(struct bpf_sock *sk, const struct socket_address *address)
{
	if (sk->state != BPF_TCP_ESTABLISHED || bpf_ntohs(sk->dst_port) != address->port)
		return false;
	const __u32 *w = address->address.words;
	if (is_ipv4(&address->address))
		return *(volatile __u32 *)&sk->dst_ip4 == w[3];
	asm volatile("" : "+r"(sk));
	return ((sk->dst_ip6[0] ^ w[0]) | (sk->dst_ip6[1] ^ w[1]) | (sk->dst_ip6[2] ^ w[2]) | (sk->dst_ip6[3] ^ w[3])) == 0;
}

INLINE enum result on_send(struct bpf_sock_addr *ctx, struct call *call)
{
	if (call->protocol != IPPROTO_UDP)
		return LEAVE;
	// A connected socket keeps its endpoint. One with a mapped peer comes here for every send.
	if (is_connected_to(ctx->sk, &call->dialled))
		return LEAVE;
	struct peer *peer = bpf_sk_storage_get(&peers, ctx->sk, 0, 0);
	if (peer && peer->actual.port && ctx->sk->state == BPF_TCP_ESTABLISHED && same(&peer->dialled, &call->dialled)) {
		call->chosen = peer->actual;
		// The kernel has settled on a family by now.
		return is_ipv4(&call->chosen.address) == is_ipv4(&call->dialled.address) ? REWRITE : REFUSE;
	}
	enum result result = decide(ctx, call, false);
	if (result == LEAVE)
		call->chosen = call->dialled;
	if (result != REFUSE)
		remember(ctx, call);
	return result == REWRITE && call->resolver.port ? ASK_DAEMON : result;
}

// Turns the address of a socket's peer back into the one that was dialled.
INLINE bool restore(struct bpf_sock_addr *ctx, struct socket_address *address, bool receiving)
{
	struct peer *peer = bpf_sk_storage_get(&peers, ctx->sk, 0, 0);
	if (peer && peer->actual.port && same(&peer->actual, address) &&
	    (!receiving || ctx->sk->state == BPF_TCP_ESTABLISHED)) {
		*address = peer->dialled;
		return true;
	}
	struct recent *recent = receiving ? bpf_sk_storage_get(&recents, ctx->sk, 0, 0) : 0;
	if (!recent || is_connected_to(ctx->sk, address))
		return false;
	__u64 i = find_recent(recent, address);
	asm volatile("" : "+r"(i));
	if (i >= RECENT_PEERS)
		return false;
	*address = recent->peers[i].dialled;
	return true;
}
