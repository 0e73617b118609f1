package model

import (
	"net/netip"
	"time"
)

// RateLimitStage asks a limiter about the descriptors of one stage.
type RateLimitStage struct {
	Stage  uint8
	Domain string
	// Internal and External say which requests are limited.
	Internal, External bool
	// Timeout bounds a call to Service, after which the request goes through.
	Timeout time.Duration
	// Service is the host:port of an external limiter. Empty means the
	// daemon's own setting, and without that the embedded limiter.
	Service string
	// DenyOnFailure answers 500 when a call to Service fails, and does not let the request through.
	DenyOnFailure bool
}

// RateLimit makes one descriptor of a request, or none if any action yields nothing.
type RateLimit struct {
	Stage uint8
	// Enabled is drawn for each request.
	Enabled Chance
	Actions []RateLimitAction
}

// DescriptorSource is where the value of a descriptor entry comes from.
type DescriptorSource uint8

// The sources of a descriptor's value.
const (
	FromValue        DescriptorSource = iota // Value.
	FromHeader                               // The header named by Value.
	FromRemoteIP                             // The trusted address of the client.
	FromDestination                          // The name of the destination, less the prefix in Value.
	FromCaller                               // The caller's "app" label, else Value.
	FromHeaderMatch                          // Value, if Headers and Query all holding equals Expect.
	FromQuery                                // The query parameter named by Value, not decoded.
	FromRemoteSubnet                         // The client's subnet of Bits4 or Bits6, as in 10.1.0.0/16.
	FromRemoteMatch                          // Value, if the client being in any of Subnets equals Expect.
)

// RateLimitAction yields one entry of a descriptor.
type RateLimitAction struct {
	Key          string
	Source       DescriptorSource
	Value        string
	Headers      []HeaderMatch
	Query        []QueryMatch
	Subnets      []netip.Prefix
	Expect       bool
	Bits4, Bits6 uint8
	// Optional leaves the entry out if there is no value, and keeps the descriptor.
	Optional bool
}

// RateLimitDomain holds the limits that the embedded limiter enforces.
type RateLimitDomain struct {
	Origin      Origin
	Name        string
	Descriptors []*RateLimitDescriptor
}

// RateLimitDescriptor is a node in a tree of limits. A descriptor's entries walk down it.
type RateLimitDescriptor struct {
	Key string
	// Value may end in "*". Empty gives each value a count of its own.
	Value string
	// Requests are allowed in each Unit. A Unit of 0 sets no limit.
	Requests uint32
	Unit     time.Duration
	// Shadow counts but never refuses.
	Shadow   bool
	Children []*RateLimitDescriptor
}
