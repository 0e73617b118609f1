// Handing a connection or a DNS query to the daemon, with all that it needs to act in the caller's place.
#pragma once

#include "filter.h"
#include "match.h"

#define LOOPBACK_LINK 1

struct sockaddr_in {
	__u16 family, port;
	__u32 address;
	__u8 zero[8];
};

struct sockaddr_in6 {
	__u16 family, port;
	__u32 flow;
	struct address address;
	__u32 scope;
};

enum listener { NOBODY, STRANGER, DAEMON };

// Returns who listens at an address of the caller's network namespace.
OWN_FRAME enum listener listener(struct bpf_sock_addr *ctx, __u32 protocol, const struct socket_address *at)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *sk;
	__u32 size = sizeof(tuple.ipv6);
	if (is_ipv4(&at->address)) {
		size = sizeof(tuple.ipv4);
		tuple.ipv4.daddr = at->address.words[3];
		tuple.ipv4.dport = bpf_htons(at->port);
	} else {
		__builtin_memcpy(tuple.ipv6.daddr, at->address.words, sizeof(at->address));
		tuple.ipv6.dport = bpf_htons(at->port);
	}
	if (protocol == IPPROTO_TCP)
		sk = bpf_sk_lookup_tcp(ctx, &tuple, size, BPF_F_CURRENT_NETNS, 0);
	else
		sk = bpf_sk_lookup_udp(ctx, &tuple, size, BPF_F_CURRENT_NETNS, 0);
	if (!sk)
		return NOBODY;
	__u32 priority = sk->priority;
	bpf_sk_release(sk);
	return priority == FLAG_OWN_PRIORITY ? DAEMON : STRANGER;
}

INLINE bool is_chosen(const struct binding *b)
{
	return !is_unspecified(&b->source) || (b->link | b->mark | b->tos);
}

INLINE bool same_binding(const struct binding *a, const struct binding *b)
{
	const __u32 *x = a->source.words, *y = b->source.words;
	return ((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]) | (x[3] ^ y[3]) | (a->link ^ b->link) | (a->mark ^ b->mark) | (a->tos ^ b->tos)) == 0;
}

// Fills in call->binding. Only connect(2) can read the type of service.
INLINE void find_binding(struct bpf_sock_addr *ctx, struct call *call, bool connecting)
{
	struct binding *b = &call->binding;
	if (call->bound)
		b->source = call->source;
	b->link = ctx->sk->bound_dev_if;
	b->mark = ctx->sk->mark;
	if (!connecting)
		return;
	// An IPv6 socket shows only its traffic class. Programs that dial mapped addresses set both.
	if (bpf_getsockopt(ctx, IPPROTO_IP, IP_TOS, &b->tos, sizeof(b->tos)))
		bpf_getsockopt(ctx, IPPROTO_IPV6, IPV6_TCLASS, &b->tos, sizeof(b->tos));
}

INLINE bool tie(struct bpf_sock_addr *ctx, __u32 link)
{
	return bpf_setsockopt(ctx, SOL_SOCKET, SO_BINDTOIFINDEX, &link, sizeof(link)) == 0;
}

// Keeps a TCP socket's binding for the daemon, and unties the socket, since no other link leads to loopback.
// The kernel unties a socket only for a process that has CAP_NET_RAW.
INLINE bool take_binding(struct bpf_sock_addr *ctx, struct call *call)
{
	find_binding(ctx, call, true);
	if (!is_chosen(&call->binding) && is_unspecified(&call->onward))
		return true;
	struct options *kept = bpf_sk_storage_get(&options, ctx->sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
	if (!kept) {
		__sync_fetch_and_add(&insert_failures, 1);
		return false;
	}
	if (call->binding.link > LOOPBACK_LINK && !tie(ctx, 0))
		return false;
	kept->binding = call->binding;
	kept->onward = call->onward;
	kept->bound = 1;
	return true;
}

// Undoes take_binding, for a socket that connects again.
INLINE void restore_binding(struct bpf_sock_addr *ctx)
{
	struct options *kept = bpf_sk_storage_get(&options, ctx->sk, 0, 0);
	if (!kept || !kept->bound)
		return;
	kept->bound = 0;
	if (kept->binding.link && !ctx->sk->bound_dev_if)
		tie(ctx, kept->binding.link);
}

// Points the call at the proxy, if that is listening and the socket can reach it.
OWN_FRAME bool to_proxy(struct bpf_sock_addr *ctx, struct call *call, const struct network *network)
{
	if (!network)
		return false;
	struct socket_address proxy = {from_ipv4(bpf_htonl(0x7f000001)), network->proxy4};
	if (!is_ipv4(&call->dialled.address) && network->proxy6)
		proxy = (struct socket_address){{{0, 0, 0, bpf_htonl(1)}}, network->proxy6};
	if (has_filters && is_shut(call, is_ipv4(&proxy.address) ? WAY_PROXY4 : WAY_PROXY6))
		return false;
	if (!proxy.port || listener(ctx, IPPROTO_TCP, &proxy) != DAEMON || !take_binding(ctx, call))
		return false;
	call->chosen = proxy;
	return true;
}

// Returns a loopback address from which the daemon can tell who asks which resolver, and how, or 0.
__noinline int issue_ticket(const struct call *call)
{
	if (!call)
		return 0;
	struct ticket ticket;
	__builtin_memset(&ticket, 0, sizeof(ticket));
	ticket.identity = call->identity;
	ticket.resolver = call->chosen;
	const struct binding *b = &call->binding;
	struct asker asker = {call->workload, *b, 0};
	__u64 own = hash_address(&b->source, mix(call->workload) ^ ((__u64)b->mark << 32 | b->link << 8 | b->tos));
	__u64 hash = hash_address(&call->chosen.address, call->identity + call->chosen.port) ^ own;
	// The rest of the port's word tells askers apart.
	ticket.resolver.port |= FLAG_BOUND | (own & 0xfffe0000);
	for (int i = 0; i < 4; i++) {
		// 127.128.0.0/10, which has no broadcast address.
		struct ticket_key key = {call->netns, bpf_htonl(0x7f800000 | (mix(hash + i) & 0x3fffff))};
		struct ticket *taken = bpf_map_lookup_elem(&tickets, &key);
		if (!taken)
			bpf_map_update_elem(&tickets, &key, &ticket, BPF_NOEXIST);
		taken = bpf_map_lookup_elem(&tickets, &key);
		if (!taken || taken->identity != ticket.identity || !same(&taken->resolver, &ticket.resolver))
			continue;
		// A lookup can miss an element that is being replaced, so one that is right is left alone.
		struct asker *known = bpf_map_lookup_elem(&askers, &key);
		if (!known || known->workload != asker.workload || !same_binding(&known->binding, b))
			bpf_map_update_elem(&askers, &key, &asker, known ? BPF_EXIST : BPF_NOEXIST);
		return key.address;
	}
	return 0;
}

// Reports whether a UDP socket can send to IPv4 loopback, and hear the answer.
INLINE bool reaches_loopback4(struct bpf_sock_addr *ctx, const struct call *call)
{
	struct options *set = bpf_sk_storage_get(&options, ctx->sk, 0, 0);
	if ((set && set->apart) || ctx->sk->bound_dev_if > LOOPBACK_LINK)
		return false;
	// The kernel does not let sendto turn an IPv6 address into a mapped one.
	return is_ipv4(&call->chosen.address) || (call->dual && !call->bound);
}

// Points a DNS query at the daemon, if that is listening and can ask the resolver as the socket would have.
OWN_FRAME bool to_resolver(struct bpf_sock_addr *ctx, struct call *call, const struct network *network, bool connecting)
{
	// What leaves from port 53 is a name server's reply.
	if (is_link_local6(&call->chosen.address) || is_for_many(&call->chosen.address) || ctx->sk->src_port == DNS_PORT)
		return false;
	if (has_filters && is_shut(call, WAY_DNS))
		return false;
	if (connecting && call->protocol == IPPROTO_TCP)
		return ctx->sk->bound_dev_if <= LOOPBACK_LINK && to_proxy(ctx, call, network);
	if (!network || !network->dns || !reaches_loopback4(ctx, call))
		return false;
	find_binding(ctx, call, connecting);
	__u32 ticket = issue_ticket(call);
	struct socket_address daemon = {from_ipv4(ticket), network->dns};
	if (!ticket || listener(ctx, IPPROTO_UDP, &daemon) != DAEMON)
		return false;
	call->chosen = daemon;
	return true;
}

// Gives a redirected socket the address that it would have had, in place of a loopback one.
OWN_FRAME void keep_source(struct bpf_sock_addr *ctx, const struct call *call, bool ipv6)
{
	if (call->bound || is_unspecified(&call->source) || is_ipv4(&call->source) != is_ipv4(&call->chosen.address) ||
	    is_loopback(&call->dialled.address))
		return;
	if (ipv6) {
		struct sockaddr_in6 local = {.family = AF_INET6, .address = call->source};
		bpf_bind(ctx, (struct sockaddr *)&local, sizeof(local));
	} else {
		struct sockaddr_in local = {.family = AF_INET, .address = call->source.words[3]};
		bpf_bind(ctx, (struct sockaddr *)&local, sizeof(local));
	}
}
