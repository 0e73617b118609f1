package model

import "time"

// TokenBucket starts with Max tokens, and gains Fill in each Interval, evenly. With a Max of 0 it admits nothing.
type TokenBucket struct {
	Max, Fill uint32
	Interval  time.Duration
}

// LocalLimit is token buckets for requests, which this node keeps by itself.
type LocalLimit struct {
	Origin Origin
	// Name is its identity. The routes that have one Name share the buckets, and a
	// bucket keeps its tokens from plan to plan while the Name and its own size stay.
	Name string
	// Enabled is drawn for each request, and Enforced for each that finds no token.
	Enabled, Enforced Chance
	// Bucket, if set, is for the requests that match no descriptor, or with AlwaysConsume for all.
	Bucket        *TokenBucket
	AlwaysConsume bool
	// PerConnection gives each client connection buckets of its own.
	PerConnection bool

	// RateLimits make a request's descriptors; their Stage is not read. Each takes a token of the entry of Descriptors that it matches.
	RateLimits  []RateLimit
	Descriptors []LocalDescriptor
	// MaxDynamic bounds the buckets of each descriptor that has an empty value. Zero means 20.
	MaxDynamic uint32

	// Status is that of a refusal. Zero means 429.
	Status int
	// ResourceExhausted gives a refused gRPC call that code, in place of the one that Status implies.
	ResourceExhausted bool
	// ResponseHeaders change a refusal, and UnenforcedHeaders a request that is let through with no token.
	ResponseHeaders, UnenforcedHeaders []HeaderOp
	// QuotaHeaders adds x-ratelimit-limit, -remaining and -reset to answers. RetryAfter adds retry-after to a 429.
	QuotaHeaders, RetryAfter bool
}

// LocalDescriptor is the bucket of the descriptors that have just these entries, in order.
type LocalDescriptor struct {
	Entries []DescriptorEntry
	Bucket  TokenBucket
	// Shadow counts but never refuses.
	Shadow bool
}

// DescriptorEntry is one part of a descriptor. An empty Value gives each value a bucket of its own.
type DescriptorEntry struct{ Key, Value string }

// ConnectionRate closes the new connections that find no token. Name is as in a LocalLimit.
type ConnectionRate struct {
	Name   string
	Bucket TokenBucket
}
