package model

import (
	"net/netip"
	"strconv"
	"strings"
)

// MatchKind is a test on a string.
type MatchKind uint8

// The tests on a string.
const (
	MatchAny MatchKind = iota // Any value; for a header or parameter, that it is present.
	MatchExact
	MatchPrefix
	MatchSuffix
	MatchRegex
	MatchRange // A decimal integer in [Min, Max).
	// MatchSegments is a prefix that ends where a segment of a path does. Its Value does not end in "/".
	MatchSegments
)

// StringMatch is a condition on a string. The zero value matches anything.
type StringMatch struct {
	Kind       MatchKind
	Value      string
	IgnoreCase bool // For MatchExact, MatchPrefix, MatchSuffix and MatchSegments.
	Pattern    *Pattern
	Min, Max   int64
}

// Matches reports whether the value meets the condition.
func (m *StringMatch) Matches(value string) bool {
	switch m.Kind {
	case MatchAny:
		return true
	case MatchRegex:
		return m.Pattern.Matches(value)
	case MatchRange:
		n, err := strconv.ParseInt(value, 10, 64)
		return err == nil && m.Min <= n && n < m.Max
	case MatchSegments:
		if len(value) > len(m.Value) && value[len(m.Value)] == '/' {
			value = value[:len(m.Value)]
		}
	case MatchPrefix:
		value = value[:min(len(value), len(m.Value))]
	case MatchSuffix:
		value = value[max(0, len(value)-len(m.Value)):]
	case MatchExact:
	}
	return value == m.Value || m.IgnoreCase && strings.EqualFold(value, m.Value)
}

// String describes the condition, as in `prefix "/api"`.
func (m *StringMatch) String() string {
	switch m.Kind {
	case MatchAny:
		return "present"
	case MatchRegex:
		return "regex " + strconv.Quote(m.Pattern.String())
	case MatchRange:
		return "in [" + strconv.FormatInt(m.Min, 10) + ", " + strconv.FormatInt(m.Max, 10) + ")"
	default:
		text := [...]string{MatchExact: "exact ", MatchPrefix: "prefix ", MatchSuffix: "suffix ", MatchSegments: "at or below "}[m.Kind] + strconv.Quote(m.Value)
		if m.IgnoreCase {
			text += " in any case"
		}
		return text
	}
}

// HeaderMatch is a condition on a header. Repeated headers are joined with "," first.
type HeaderMatch struct {
	// Name is in lower case. It may be :method, :scheme, :authority or :path.
	Name string
	// Claim, if set, is the way to a claim of the request's token, which is tested in place of a header. Any entry of a list can match.
	Claim *[]string // A pointer keeps the type comparable.
	// Cookie, if set, names the cookie that is tested, and Name is "cookie". A missing one meets any inverted condition.
	Cookie string
	StringMatch
	Invert bool
	// MissingAsEmpty tests a missing header as "". Otherwise, and always for
	// MatchAny, a missing header meets only an inverted MatchAny.
	MissingAsEmpty bool
}

// Holds reports whether a header's value, or its absence, meets the condition.
func (m *HeaderMatch) Holds(value string, present bool) bool {
	if !present && (m.Kind == MatchAny || !m.MissingAsEmpty) {
		return m.Kind == MatchAny && m.Invert
	}
	return m.Matches(value) != m.Invert
}

// QueryMatch is a condition on the first value of a query parameter, which is not decoded.
type QueryMatch struct {
	Name string
	StringMatch
	// Absent asks instead that the request has no such parameter.
	Absent bool
}

// String describes the condition.
func (m *QueryMatch) String() string {
	if m.Absent {
		return "absent"
	}
	return m.StringMatch.String()
}

// Mesh is the gateway name that stands for steered workloads.
const Mesh = "mesh"

// Scope is the conditions of a match that do not depend on what is sent.
type Scope struct {
	// Source is ignored in a match that is not bound to Mesh.
	Source Source
	// Port is the dialled or listening port; 0 is any.
	Port uint16
	// Gateways, if not empty, replaces those of the RouteSet.
	Gateways []string
}

// HTTPMatch is a set of conditions that must all hold.
type HTTPMatch struct {
	Origin Origin
	Name   string
	Scope
	Path StringMatch
	// PathSeesQuery tests Path on the path and the query together.
	PathSeesQuery bool
	Methods       []string // Any of them.
	Headers       []HeaderMatch
	Query         []QueryMatch
	// Chance, if set, is drawn for each request.
	Chance *Chance
	// StatPrefix labels the route in metrics.
	StatPrefix string
}

// Chance is a probability.
type Chance struct {
	Percent float64
	// RuntimeKey, when it has a value, makes the probability value/RuntimeScale.
	RuntimeKey   string
	RuntimeScale int64
}

// PortRange is the ports from First to Last, inclusive.
type PortRange struct{ First, Last uint16 }

// StreamMatch is a set of conditions on a connection that must all hold.
// A list holds if it is empty or any entry does.
type StreamMatch struct {
	Origin Origin
	Scope
	DestinationSubnets, SourceSubnets []netip.Prefix
	DestinationPorts, SourcePorts     []PortRange
	// SNI holds host patterns in lower case.
	SNI []string
}
