// What guards the connections that workloads accept. This object is loaded only with identity on.
#include "base.h"

char licence[] SEC("license") = "Apache-2.0";

// A port's table has a rule for each bit of a struct matches, at most.
#define MATCH_WORDS 4

enum admission { ADMISSION_REFUSE, ADMISSION_PASS, ADMISSION_CAPTURE };
// The daemon's listeners. That for IPv6 follows that for IPv4.
enum slot { SLOT_TUNNEL4, SLOT_TUNNEL6, SLOT_CAPTURE4, SLOT_CAPTURE6, SLOT_COUNT };
enum side { SIDE_SOURCE = 0, SIDE_DESTINATION = 1, SIDE_IPV6 = 2 };

struct connection {
	__u64 netns; // 0 for a probe.
	struct socket_address client, server;
};

// Whom a connection of the daemon stands for. It counts until a time, in case the daemon dies before it has connected.
struct stand_in {
	__u64 until;
	struct socket_address caller;
	__u32 unused;
};

struct shown {
	struct socket_address actual, caller;
};

struct subnet {
	__u32 bits;
	// The index of the table's first rule, and the sum of its enum sides.
	__u32 table, side;
	struct address address;
};

// The rules of a table that hold for the addresses of a subnet, by their place in it.
struct matches {
	__u64 words[MATCH_WORDS];
};

struct rule {
	__u64 policy;
	enum admission admission;
	__u32 unused;
};

struct denial {
	__u64 policy;
	struct connection connection;
};

// These are pinned, and two versions of the programs share them: a map whose meaning changes needs a new name.
MAP(probes, HASH, struct connection, __u8, 16384, BPF_F_NO_PREALLOC);
MAP(stand_ins, HASH, struct connection, struct stand_in, 65536, BPF_F_NO_PREALLOC);
MAP(shown_callers, SK_STORAGE, int, struct shown, 0, BPF_F_NO_PREALLOC);

// These are one daemon's.
MAP(denial_counts, HASH, __u64, __u64, 16384, BPF_F_NO_PREALLOC);
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} denials SEC(".maps");

// These are one sentry's, and never change. A new policy comes with a new sentry, so no connection meets half of one.
const volatile __u64 sentry_netns;
// Other workloads live in the namespace too, so a connection from within it is not the server's own.
const volatile __u32 sentry_shared;
MAP(sentry_ports, HASH, __u32, __u32, 1, 0);
MAP(sentry_subnets, LPM_TRIE, struct subnet, struct matches, 1, BPF_F_NO_PREALLOC);
MAP(sentry_rules, ARRAY, __u32, struct rule, 1, 0);
// The kernel takes a listener out when its last descriptor is closed.
MAP(sentry_listeners, SOCKMAP, __u32, __u64, SLOT_COUNT, 0);

// Only so that bpf2go sees these types.
const enum slot *unused_slot __attribute__((unused));
const enum side *unused_side __attribute__((unused));
const struct denial *unused_denial __attribute__((unused));

#define READ6(field) ({ volatile __u32 *w = (field); (struct address){{w[0], w[1], w[2], w[3]}}; })

INLINE int hand_over(struct bpf_sk_lookup *ctx, __u32 slot)
{
	struct bpf_sock *listener = bpf_map_lookup_elem(&sentry_listeners, &slot);
	if (!listener)
		return SK_DROP;
	long failed = bpf_sk_assign(ctx, listener, 0);
	bpf_sk_release(listener);
	return failed ? SK_DROP : SK_PASS;
}

INLINE struct stand_in *find_stand_in(const struct connection *c)
{
	struct stand_in *found = bpf_map_lookup_elem(&stand_ins, c);
	return found && bpf_ktime_get_ns() < found->until ? found : 0;
}

INLINE bool is_exempt(struct connection *c)
{
	struct socket_address own = {c->client.address, c->server.port};
	if (same(&own, &c->server) && (!sentry_shared || find_stand_in(c)))
		return true;
	c->netns = 0;
	bool is_probe = bpf_map_lookup_elem(&probes, c);
	c->netns = sentry_netns;
	return is_probe;
}

INLINE struct matches *find_matches(__u32 table, __u32 side, const struct address *address)
{
	struct subnet key = {8 * (sizeof(key) - sizeof(key.bits)), table, side, *address};
	return bpf_map_lookup_elem(&sentry_subnets, &key);
}

// The count of the zeros below the lowest one, with no branch for the verifier to follow.
INLINE __u32 lowest_bit(__u64 x)
{
	x = (x & -x) - 1;
	x -= (x >> 1) & 0x5555555555555555ULL;
	x = (x & 0x3333333333333333ULL) + ((x >> 2) & 0x3333333333333333ULL);
	return ((x + (x >> 4)) & 0x0f0f0f0f0f0f0f0fULL) * 0x0101010101010101ULL >> 56;
}

// Returns the first rule of a table that holds for both addresses, in two lookups however many there are.
INLINE struct rule *first_match(__u32 table, const struct connection *c, bool ipv6)
{
	__u32 family = ipv6 ? SIDE_IPV6 : 0;
	struct matches *from = find_matches(table, family | SIDE_SOURCE, &c->client.address);
	struct matches *to = find_matches(table, family | SIDE_DESTINATION, &c->server.address);
	if (!from || !to)
		return 0;
#pragma unroll
	for (int i = 0; i < MATCH_WORDS; i++) {
		__u64 both = from->words[i] & to->words[i];
		if (both) {
			__u32 index = table + 64 * i + lowest_bit(both);
			return bpf_map_lookup_elem(&sentry_rules, &index);
		}
	}
	return 0;
}

INLINE int deny(const struct connection *c, __u64 policy)
{
	__u64 *count = bpf_map_lookup_elem(&denial_counts, &policy);
	if (count)
		__sync_fetch_and_add(count, 1);
	struct denial denial = {policy, *c};
	bpf_ringbuf_output(&denials, &denial, sizeof(denial), 0);
	return SK_DROP;
}

SEC("sk_lookup")
int shunt_sentry(struct bpf_sk_lookup *ctx)
{
	if (ctx->protocol != IPPROTO_TCP)
		return SK_PASS;
	bool ipv6 = ctx->family == AF_INET6;
	struct connection c = {sentry_netns, {READ6(ctx->remote_ip6), bpf_ntohs(ctx->remote_port)}, {READ6(ctx->local_ip6), ctx->local_port}};
	if (!ipv6) {
		c.client.address = from_ipv4(ctx->remote_ip4);
		c.server.address = from_ipv4(ctx->local_ip4);
	}
	// An IPv6 packet can name a mapped address, which must not pass for loopback, or for a probe.
	if (ipv6 && (is_ipv4(&c.client.address) || is_ipv4(&c.server.address)))
		return SK_DROP;
	if (is_loopback(&c.server.address))
		return SK_PASS;
	// Whoever else listens on this port must not get what was meant for the tunnel.
	if (c.server.port == TUNNEL_PORT)
		return hand_over(ctx, ipv6 ? SLOT_TUNNEL6 : SLOT_TUNNEL4);
	if (is_exempt(&c))
		return SK_PASS;

	__u32 port = c.server.port, other = 0;
	__u32 *table = bpf_map_lookup_elem(&sentry_ports, &port);
	if (!table && !(table = bpf_map_lookup_elem(&sentry_ports, &other)))
		return SK_PASS;
	struct rule *rule = first_match(*table, &c, ipv6);
	if (rule && rule->admission == ADMISSION_PASS)
		return SK_PASS;
	if (rule && rule->admission == ADMISSION_CAPTURE)
		return hand_over(ctx, ipv6 ? SLOT_CAPTURE6 : SLOT_CAPTURE4);
	return deny(&c, rule ? rule->policy : 0);
}

// Reads a socket's two ends. One of IPv6 may carry IPv4.
INLINE void read_ends(struct bpf_sock_ops *ops, struct socket_address *local, struct socket_address *remote)
{
	*local = (struct socket_address){READ6(ops->local_ip6), ops->local_port};
	*remote = (struct socket_address){READ6(ops->remote_ip6), bpf_ntohl(ops->remote_port)};
	struct address local4 = from_ipv4(*(volatile __u32 *)&ops->local_ip4), remote4 = from_ipv4(*(volatile __u32 *)&ops->remote_ip4);
	if (ops->family == AF_INET || is_ipv4(&remote->address)) {
		local->address = local4;
		remote->address = remote4;
	}
}

// Runs in the kubelet's cgroup. Its connections are known by both ends, since others can share the node's address.
SEC("sockops")
int shunt_probes(struct bpf_sock_ops *ops)
{
	__u32 op = ops->op;
	if (op != BPF_SOCK_OPS_TCP_CONNECT_CB && (op != BPF_SOCK_OPS_STATE_CB || ops->args[1] != BPF_TCP_CLOSE))
		return 1;
	struct connection c = {};
	__u8 yes = 1;
	read_ends(ops, &c.client, &c.server);
	if (op == BPF_SOCK_OPS_STATE_CB)
		bpf_map_delete_elem(&probes, &c);
	else if (!bpf_sock_ops_cb_flags_set(ops, ops->bpf_sock_ops_cb_flags | BPF_SOCK_OPS_STATE_CB_FLAG))
		bpf_map_update_elem(&probes, &c, &yes, BPF_NOEXIST);
	return 1;
}

// Runs in a workload's cgroup, and moves the daemon's record into the socket that is about to be accepted.
SEC("sockops")
int shunt_accepted(struct bpf_sock_ops *ops)
{
	if (ops->op != BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB)
		return 1;
	struct connection c = {bpf_get_netns_cookie(ops)};
	read_ends(ops, &c.server, &c.client);
	struct bpf_sock *sk = ops->sk;
	struct stand_in *stand_in = find_stand_in(&c);
	if (!sk || !stand_in)
		return 1;
	struct shown shown = {c.client, stand_in->caller};
	bpf_sk_storage_get(&shown_callers, sk, &shown, BPF_SK_STORAGE_GET_F_CREATE);
	bpf_map_delete_elem(&stand_ins, &c);
	return 1;
}

// Returns nothing for a socket that has since been connected elsewhere.
INLINE struct socket_address *caller_of(struct bpf_sock_addr *ctx, struct address peer)
{
	struct socket_address actual = {peer, bpf_ntohs(ctx->user_port)};
	struct shown *shown = bpf_sk_storage_get(&shown_callers, ctx->sk, 0, 0);
	return shown && same(&shown->actual, &actual) ? &shown->caller : 0;
}

SEC("cgroup/getpeername4")
int shunt_caller4(struct bpf_sock_addr *ctx)
{
	struct socket_address *caller = caller_of(ctx, from_ipv4(ctx->user_ip4));
	if (caller && is_ipv4(&caller->address)) {
		ctx->user_ip4 = caller->address.words[3];
		ctx->user_port = bpf_htons(caller->port);
	}
	return 1;
}

SEC("cgroup/getpeername6")
int shunt_caller6(struct bpf_sock_addr *ctx)
{
	struct socket_address *caller = caller_of(ctx, READ6(ctx->user_ip6));
	if (caller) {
		volatile __u32 *w = ctx->user_ip6;
		w[0] = caller->address.words[0];
		w[1] = caller->address.words[1];
		w[2] = caller->address.words[2];
		w[3] = caller->address.words[3];
		ctx->user_port = bpf_htons(caller->port);
	}
	return 1;
}
