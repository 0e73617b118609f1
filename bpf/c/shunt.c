// The hooks.
#include "steer.h"

// No helper used here is GPL-only. The verifier would refuse the programs if one were.
char licence[] SEC("license") = "Apache-2.0";

#define ALLOW 1
#define DENY 0

INLINE struct socket_address read4(struct bpf_sock_addr *ctx)
{
	return (struct socket_address){from_ipv4(ctx->user_ip4), bpf_ntohs(ctx->user_port)};
}

INLINE struct socket_address read6(struct bpf_sock_addr *ctx)
{
	volatile __u32 *w = ctx->user_ip6;
	return (struct socket_address){{{w[0], w[1], w[2], w[3]}}, bpf_ntohs(ctx->user_port)};
}

INLINE void write_address(struct bpf_sock_addr *ctx, const struct socket_address *to, bool ipv6)
{
	if (ipv6) {
		volatile __u32 *w = ctx->user_ip6;
		w[0] = to->address.words[0];
		w[1] = to->address.words[1];
		w[2] = to->address.words[2];
		w[3] = to->address.words[3];
	} else {
		ctx->user_ip4 = to->address.words[3];
	}
	ctx->user_port = bpf_htons(to->port);
}

INLINE int steer(struct bpf_sock_addr *ctx, bool ipv6, bool connecting)
{
	struct call call;
	__builtin_memset(&call, 0, sizeof(call));
	call.dialled = ipv6 ? read6(ctx) : read4(ctx);
	call.protocol = ctx->protocol;
	if (!connecting && !ipv6)
		call.source = from_ipv4(ctx->msg_src_ip4);
	enum result result = connecting ? on_connect(ctx, &call, ipv6) : on_send(ctx, &call);
	if (has_filters && result == REWRITE)
		note_filtered_peer(&call);
	if (result == REFUSE && can_set_retval) {
		bpf_set_retval(-ECONNREFUSED);
		return DENY;
	}
	if (result == REFUSE) {
		if (call.protocol != IPPROTO_TCP)
			return DENY; // EPERM.
		// Nothing can listen on port 0, so the kernel itself refuses.
		call.chosen = (struct socket_address){from_ipv4(bpf_htonl(0x7f000001)), 0};
		if (!is_ipv4(&call.dialled.address))
			call.chosen.address = (struct address){{0, 0, 0, bpf_htonl(1)}};
	}
	// A datagram can name a link, unseen here. Sent to no address, it is delivered to its
	// own source whatever the link, and the daemon learns the link from the packet.
	if (!connecting && !ipv6 && result == ASK_DAEMON && !ctx->sk->src_ip4) {
		ctx->msg_src_ip4 = call.chosen.address.words[3];
		call.chosen.address.words[3] = 0;
	}
	if (result != LEAVE)
		write_address(ctx, &call.chosen, ipv6);
	return ALLOW;
}

INLINE int show_dialled(struct bpf_sock_addr *ctx, bool ipv6, bool receiving)
{
	struct socket_address address = ipv6 ? read6(ctx) : read4(ctx);
	if (restore(ctx, &address, receiving))
		write_address(ctx, &address, ipv6);
	return ALLOW;
}

#define HOOK(name, body)                            \
	SEC("cgroup/" #name)                        \
	int shunt_##name(struct bpf_sock_addr *ctx) \
	{                                           \
		return body;                        \
	}

HOOK(connect4, steer(ctx, false, true))
HOOK(connect6, steer(ctx, true, true))
HOOK(sendmsg4, steer(ctx, false, false))
HOOK(sendmsg6, steer(ctx, true, false))
HOOK(recvmsg4, show_dialled(ctx, false, true))
HOOK(recvmsg6, show_dialled(ctx, true, true))
HOOK(getpeername4, show_dialled(ctx, false, false))
HOOK(getpeername6, show_dialled(ctx, true, false))

INLINE struct redirect_key redirect_key(struct bpf_sock_ops *ops, const struct peer *peer)
{
	struct redirect_key key = {bpf_get_netns_cookie(ops), {from_ipv4(ops->local_ip4), ops->local_port}, peer->actual.port};
	volatile __u32 *w = ops->local_ip6;
	struct address local6 = {{w[0], w[1], w[2], w[3]}};
	if (!is_ipv4(&peer->actual.address))
		key.client.address = local6;
	return key;
}

// The source port is known only now, so this is where a redirect is put on record for the proxy.
INLINE void on_syn(struct bpf_sock_ops *ops, struct bpf_sock *sk, struct peer *peer)
{
	peer->pending = 0;
	if (peer->redirected) {
		struct redirect_key key = redirect_key(ops, peer);
		struct redirect redirect = {peer->workload, peer->identity, peer->dialled, peer->resolver};
		struct options *kept = bpf_sk_storage_get(&options, sk, 0, 0);
		bool failed = false;
		if (kept && kept->bound) {
			if (!is_unspecified(&kept->onward))
				redirect.dialled.address = kept->onward;
			redirect.dialled.port |= FLAG_BOUND;
			failed = bpf_map_update_elem(&redirect_bindings, &key, &kept->binding, BPF_ANY);
		}
		if (failed || bpf_map_update_elem(&redirects, &key, &redirect, BPF_ANY))
			__sync_fetch_and_add(&insert_failures, 1);
	} else if (!has_meter && !peer->connect_timeout && !bpf_sk_storage_get(&holds, sk, 0, 0)) {
		return;
	}
	bpf_sock_ops_cb_flags_set(ops, ops->bpf_sock_ops_cb_flags | BPF_SOCK_OPS_STATE_CB_FLAG);
}

INLINE void on_state(struct bpf_sock_ops *ops, struct bpf_sock *sk, struct peer *peer, __u32 from, __u32 to)
{
	if (has_meter && !peer->redirected)
		meter_state(ops, sk, from, to);
	if (from == BPF_TCP_SYN_SENT)
		restore_timeout(ops, peer);
	if (to != BPF_TCP_CLOSE)
		return;
	// Once the handshake is done, the record is the proxy's to take.
	if (from == BPF_TCP_SYN_SENT && peer->redirected) {
		struct redirect_key key = redirect_key(ops, peer);
		bpf_map_delete_elem(&redirects, &key);
		bpf_map_delete_elem(&redirect_bindings, &key);
	}
	release_hold(bpf_sk_storage_get(&holds, sk, 0, 0));
}

SEC("sockops")
int shunt_sockops(struct bpf_sock_ops *ops)
{
	__u32 op = ops->op, from = ops->args[0], to = ops->args[1];
	if (op != BPF_SOCK_OPS_TCP_CONNECT_CB && op != BPF_SOCK_OPS_STATE_CB && op != BPF_SOCK_OPS_TIMEOUT_INIT)
		return ALLOW;
	struct bpf_sock *sk = ops->sk;
	struct peer *peer = sk ? bpf_sk_storage_get(&peers, sk, 0, 0) : 0;
	if (!peer)
		return ALLOW;
	if (op == BPF_SOCK_OPS_TCP_CONNECT_CB)
		on_syn(ops, sk, peer);
	else if (op == BPF_SOCK_OPS_STATE_CB)
		on_state(ops, sk, peer, from, to);
	else if (peer->connect_timeout && peer->connect_timeout < 1000)
		// The timeout is checked when a SYN is due again, which otherwise takes a second.
		ops->reply = peer->connect_timeout * ticks_per_second / 1000 + 2;
	return ALLOW;
}

SEC("cgroup/sock_release")
int shunt_release(struct bpf_sock *sk)
{
	if (sk->protocol == IPPROTO_TCP)
		release_hold(bpf_sk_storage_get(&holds, sk, 0, 0));
	else if (sk->protocol == IPPROTO_UDP && bpf_sk_storage_get(&peers, sk, 0, 0))
		forget_datagram_peer(sk);
	return ALLOW;
}

INLINE __u32 apart_flag(int level, int name)
{
	if (level == IPPROTO_IP)
		return name == IP_UNICAST_IF ? APART_LINK4 : 0;
	if (level != IPPROTO_IPV6)
		return 0;
	return name == IPV6_UNICAST_IF ? APART_LINK6 : name == IPV6_V6ONLY ? APART_V6ONLY : 0;
}

// Only looks on. It is attached only while DNS is captured.
SEC("cgroup/setsockopt")
int shunt_setsockopt(struct bpf_sockopt *ctx)
{
	__u32 flag = apart_flag(ctx->level, ctx->optname);
	// By bytes, since a kernel that insists on alignment takes this buffer for a packet, which is off by two.
	volatile __u8 *value = ctx->optval;
	struct bpf_sock *sk = ctx->sk;
	if (flag && sk->protocol == IPPROTO_UDP && (void *)(value + sizeof(int)) <= ctx->optval_end) {
		bool on = value[0] | value[1] | value[2] | value[3];
		struct options *set = bpf_sk_storage_get(&options, sk, 0, on ? BPF_SK_STORAGE_GET_F_CREATE : 0);
		if (set)
			set->apart = on ? set->apart | flag : set->apart & ~flag;
	}
	// The program is shown one page at most. This has the kernel use the caller's own bytes.
	if (ctx->optlen > 4096)
		ctx->optlen = 0;
	return ALLOW;
}
