package meter

import (
	"net/http"
	"strings"
)

// Protocol is the value of request_protocol. Other versions of shunt read its numbers, and those of Flags.
type Protocol uint8

// The protocols.
const (
	HTTP Protocol = iota
	GRPC
	TCP
)

var protocolNames = [...]string{"http", "grpc", "tcp"}

// Flags is a set of Envoy's response flags.
type Flags uint32

// The flags, in the order in which they are written.
const (
	NoEndpoint Flags = 1 << iota
	TimedOut
	RefusedStream
	ConnectFailure
	UpstreamReset
	Overflow
	NoRoute
	Delayed
	Aborted
	RateLimited
	ClientGone
	RetriesSpent
	Idle
	BadRequest
	BadAnswer
	NoDestination
	LimiterFailed
)

var flagNames = [...]string{"UH", "UT", "UR", "UF", "UC", "UO", "NR", "DI", "FI", "RL", "DC", "URX", "SI", "DPE", "UPE", "NC", "RLSE"}

func (f Flags) String() string {
	var names []string
	for i, name := range flagNames {
		if f&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	if names == nil {
		return "-"
	}
	return strings.Join(names, ",")
}

// FlagsOf takes a reason as the access log gives it.
func FlagsOf(reason string) Flags {
	switch reason {
	case "no_endpoint":
		return NoEndpoint
	case "timeout", "try_timeout":
		return TimedOut
	case "refused_stream":
		return RefusedStream
	case "connect_failure":
		return ConnectFailure
	case "upstream_reset":
		return UpstreamReset
	case "overflow":
		return Overflow
	case "no_route":
		return NoRoute
	case "fault":
		return Aborted
	case "rate_limited", "local_rate_limited":
		return RateLimited
	case "rate_limiter_error":
		return LimiterFailed
	case "client_gone":
		return ClientGone
	case "idle_timeout", "request_timeout":
		return Idle
	case "bad_request":
		return BadRequest
	case "protocol_error":
		return BadAnswer
	case "no_destination":
		return NoDestination
	}
	return 0
}

const (
	grpcUnknown = 2
	// grpcCodes is how many gRPC defines.
	grpcCodes = 17
)

// Outcome is how a request or a connection went.
type Outcome struct {
	Flags Flags
	// Code is 0 if there was no answer.
	Code     uint16
	Protocol Protocol
	// GRPCStatus counts only for GRPC with an answer.
	GRPCStatus uint8
}

// GRPCOutcome reads a status that gRPC does not define as UNKNOWN, as its clients do.
func GRPCOutcome(code uint16, status int64, flags Flags) Outcome {
	o := Outcome{Protocol: GRPC, Code: code, Flags: flags}
	if status < 0 || status >= grpcCodes {
		status = grpcUnknown
	}
	if code != 0 {
		o.GRPCStatus = uint8(status)
	}
	return o
}

// coarse keeps only what tells a success from a failure, of which there are few kinds.
func (o Outcome) coarse() Outcome {
	o.Flags, o.Code = 0, min(o.Code/100*100, http.StatusInternalServerError)
	if o.GRPCStatus != 0 {
		o.GRPCStatus = grpcUnknown
	}
	return o
}
