// What outlives a daemon. These maps are pinned, and during a takeover two
// versions of the programs share them: a map whose meaning changes needs a new name.
#pragma once

#include "base.h"

struct workload {
	__u64 identity; // A hash of its namespace and labels. Zero is never steered.
};

// An identity has one trait for its namespace, and one for each label.
struct trait {
	__u64 identity, trait;
};

// A network namespace. A port is 0 if the daemon has no such listener there.
struct network {
	struct address source4, source6;
	__u32 proxy4, proxy6, dns;
};

// Where a socket believes that it is connected, and where it is.
struct peer {
	__u64 workload, identity;
	struct socket_address dialled, actual;
	// The resolver, if it is redirected for DNS.
	struct socket_address resolver;
	__u16 redirected;
	// It is a TCP socket that has not sent its SYN yet.
	__u16 pending;
	// connect_timeout is 0 unless it stands in for the socket's own TCP_USER_TIMEOUT.
	__u32 connect_timeout, own_timeout;
};

#define RECENT_PEERS 64

// The last destinations of a socket that uses sendto.
struct recent {
	__u32 next, count;
	struct {
		struct socket_address dialled, actual;
	} peers[RECENT_PEERS];
};

struct redirect_key {
	__u64 netns;
	struct socket_address client;
	__u32 proxy_port;
};

struct redirect {
	__u64 workload, identity;
	struct socket_address dialled, resolver;
};

// A pool's connections from one network namespace, or to one endpoint from all of them.
struct load_key {
	__u64 pool, netns;
	struct socket_address endpoint;
	__u32 unused;
};

// The loads that a socket counts in.
struct hold {
	struct bpf_spin_lock lock;
	__u32 held;
	struct load_key pool, endpoint;
};

// A connected UDP socket, for the daemon to abort if its endpoint leaves.
struct datagram_peer {
	__u64 netns, pool;
	struct socket_address endpoint;
};

// A DNS query is sent to a loopback address that stands for its asker and resolver.
struct ticket_key {
	__u64 netns;
	__u32 address, unused;
};

struct ticket {
	__u64 identity;
	struct socket_address resolver;
};

// What a program has chosen about how its socket's packets leave. Zero is no choice.
struct binding {
	struct address source;
	__u32 link, mark, tos;
};

// Options that keep a UDP socket from reaching the daemon, and that only setsockopt(2) shows.
enum apart { APART_LINK4 = 1, APART_LINK6 = 2, APART_V6ONLY = 4 };

// What a ticket has no room for.
struct asker {
	__u64 workload;
	struct binding binding;
	__u32 unused;
};

struct options {
	__u32 apart;
	// Set while a TCP socket is redirected with these.
	__u32 bound;
	struct binding binding;
	struct address onward;
};

MAP(workloads, HASH, __u64, struct workload, 16384, BPF_F_NO_PREALLOC);
MAP(traits, HASH, struct trait, __u8, 65536, BPF_F_NO_PREALLOC);
MAP(networks, HASH, __u64, struct network, 4096, BPF_F_NO_PREALLOC);
MAP(redirects, HASH, struct redirect_key, struct redirect, 65536, BPF_F_NO_PREALLOC);
MAP(loads, HASH, struct load_key, __s64, 131072, BPF_F_NO_PREALLOC);
MAP(datagram_peers, HASH, __u64, struct datagram_peer, 65536, BPF_F_NO_PREALLOC);
// Each connect and sendto writes its ticket again, if that has been evicted.
MAP(tickets, LRU_HASH, struct ticket_key, struct ticket, 8192, 0);
MAP(redirect_bindings, HASH, struct redirect_key, struct binding, 65536, BPF_F_NO_PREALLOC);
MAP(askers, LRU_HASH, struct ticket_key, struct asker, 8192, 0);
MAP(options, SK_STORAGE, int, struct options, 0, BPF_F_NO_PREALLOC);
MAP(peers, SK_STORAGE, int, struct peer, 0, BPF_F_NO_PREALLOC);
MAP(recents, SK_STORAGE, int, struct recent, 0, BPF_F_NO_PREALLOC);
MAP(holds, SK_STORAGE, int, struct hold, 0, BPF_F_NO_PREALLOC);
