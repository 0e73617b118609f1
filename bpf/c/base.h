// Addresses, and what the UAPI headers leave to libc.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define AF_INET 2
#define AF_INET6 10
#define IPPROTO_IP 0
#define IPPROTO_TCP 6
#define IPPROTO_UDP 17
#define IPPROTO_IPV6 41
#define SOL_SOCKET 1
#define SO_KEEPALIVE 9
#define SO_BINDTOIFINDEX 62
#define IP_TOS 1
#define IP_UNICAST_IF 50
#define IPV6_V6ONLY 26
#define IPV6_TCLASS 67
#define IPV6_UNICAST_IF 76
#define TCP_KEEPIDLE 4
#define TCP_KEEPINTVL 5
#define TCP_KEEPCNT 6
#define TCP_USER_TIMEOUT 18
#define ECONNREFUSED 111
#define DNS_PORT 53
#define TUNNEL_PORT 15008

#define INLINE static __always_inline
// For a function whose locals and spills would otherwise swell its caller's frame. It may take the context.
#define OWN_FRAME static __noinline
#define MAPPED bpf_htonl(0xffff)

// An address in network byte order. An IPv4 one is in its IPv4-mapped form.
struct address {
	__u32 words[4];
};

struct socket_address {
	struct address address;
	__u32 port; // In host byte order.
};

INLINE struct address from_ipv4(__u32 word)
{
	return (struct address){{0, 0, MAPPED, word}};
}

INLINE bool is_ipv4(const struct address *a)
{
	return (a->words[0] | a->words[1] | (a->words[2] ^ MAPPED)) == 0;
}

INLINE bool is_unspecified(const struct address *a)
{
	return (a->words[0] | a->words[1] | a->words[3]) == 0 && (a->words[2] == 0 || a->words[2] == MAPPED);
}

// Connecting to the unspecified address reaches loopback too.
INLINE bool is_loopback(const struct address *a)
{
	if (is_ipv4(a))
		return a->words[3] == 0 || bpf_ntohl(a->words[3]) >> 24 == 127;
	return (a->words[0] | a->words[1] | a->words[2]) == 0 && bpf_ntohl(a->words[3]) <= 1;
}

// The programs do not see the zone that such an address is dialled with.
INLINE bool is_link_local6(const struct address *a)
{
	return bpf_ntohl(a->words[0]) >> 22 == 0xfe80 >> 6;
}

INLINE bool is_for_many(const struct address *a)
{
	if (is_ipv4(a))
		return bpf_ntohl(a->words[3]) >> 28 == 0xe || a->words[3] == 0xffffffff;
	return bpf_ntohl(a->words[0]) >> 24 == 0xff;
}

INLINE bool same(const struct socket_address *a, const struct socket_address *b)
{
	const __u32 *x = a->address.words, *y = b->address.words;
	return ((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]) | (x[3] ^ y[3]) | (a->port ^ b->port)) == 0;
}

// The finaliser of SplitMix64.
INLINE __u64 mix(__u64 x)
{
	x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL;
	x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL;
	return x ^ (x >> 31);
}

INLINE __u64 hash_address(const struct address *a, __u64 seed)
{
	const __u32 *w = a->words;
	return mix(mix(seed ^ ((__u64)w[0] << 32 | w[1])) ^ ((__u64)w[2] << 32 | w[3]));
}

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")
