package doc

import (
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// Int reads a whole number in [low, high]. It may be quoted, or written as 100.0 or 1e3.
func (v Value) Int(low, high int64) int64 {
	if !v.Exists() {
		return 0
	}
	n, ok := wholeNumber(v.node)
	switch {
	case ok && low <= n && n <= high:
		return n
	case high == math.MaxInt64 && low == math.MinInt64:
		v.Invalid("a whole number")
	default:
		v.Invalid("a whole number from %d to %d", low, high)
	}
	return 0
}

// IntOr is Int, with a default for an absent value.
func (v Value) IntOr(absent, low, high int64) int64 {
	if !v.Exists() {
		return absent
	}
	return v.Int(low, high)
}

func wholeNumber(node *Node) (int64, bool) {
	base := 10
	if node.Kind == Number {
		base = 0 // YAML's 0x1f, 0o17, 017 and 1_000.
	}
	if n, err := strconv.ParseInt(node.Text, base, 64); err == nil {
		return n, true
	}
	f, err := strconv.ParseFloat(node.Text, 64)
	return int64(f), err == nil && f == math.Trunc(f) && math.Abs(f) <= 1<<53
}

// Uint32 reads a whole number that is not negative.
func (v Value) Uint32() uint32 { return uint32(v.Int(0, math.MaxUint32)) }

// Port reads a port number, which cannot be 0.
func (v Value) Port() uint16 {
	if !v.Exists() {
		return 0
	}
	n, ok := wholeNumber(v.node)
	if !ok || n < 1 || n > math.MaxUint16 {
		v.Invalid("a port from 1 to 65535")
		return 0
	}
	return uint16(n)
}

// Float reads a number in [low, high]. It may be quoted.
func (v Value) Float(low, high float64) float64 {
	if !v.Exists() {
		return 0
	}
	f, err := strconv.ParseFloat(v.node.Text, 64)
	if err != nil || math.IsNaN(f) || f < low || f > high {
		v.Invalid("a number from %g to %g", low, high)
		return 0
	}
	return f
}

// Millis reads a duration that is written as a whole number of milliseconds.
func (v Value) Millis() time.Duration {
	return time.Duration(v.Int(0, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
}

// Duration reads a duration that is not negative: 1m30s, 0.5s, 1d, or {seconds: 1, nanos: 0}.
// A number other than 0 needs a unit.
func (v Value) Duration() time.Duration {
	const expected = "a duration with a unit and no sign, such as 500ms, 2.5s or 1h,"
	if v.Kind() == Map {
		o := v.Object()
		defer o.Done()
		seconds := o.Get("seconds").Int(0, math.MaxInt64/int64(time.Second)-1)
		return time.Duration(seconds)*time.Second + time.Duration(o.Get("nanos").Int(0, int64(time.Second)-1))
	}
	text, ok := v.scalar(expected)
	if !ok {
		return 0
	}
	d, ok := parseDuration(text)
	if !ok {
		v.Invalid(expected)
		return 0
	}
	return d
}

// DurationOr is Duration, with a default for an absent value.
func (v Value) DurationOr(absent time.Duration) time.Duration {
	if !v.Exists() {
		return absent
	}
	return v.Duration()
}

func parseDuration(text string) (time.Duration, bool) {
	days, rest, hasDays := strings.Cut(text, "d")
	if !hasDays {
		d, err := time.ParseDuration(text)
		return d, err == nil && d >= 0
	}
	hours, err := time.ParseDuration(days + "h")
	if err != nil || strings.Trim(days, "0123456789.") != "" || hours > math.MaxInt64/24 {
		return 0, false
	}
	if rest == "" {
		return 24 * hours, true
	}
	d, err := time.ParseDuration(rest)
	return 24*hours + d, err == nil && d >= 0 && 24*hours+d >= 0
}

// Addr reads an IP address. An IPv4-mapped one gives its IPv4 form.
func (v Value) Addr() netip.Addr {
	const expected = "an IP address such as 10.0.0.1"
	text, ok := v.scalar(expected)
	if !ok {
		return netip.Addr{}
	}
	addr, err := netip.ParseAddr(text)
	if err != nil || addr.Zone() != "" {
		v.Invalid(expected)
		return netip.Addr{}
	}
	return addr.Unmap()
}

// Prefix reads a subnet, less its host bits, or an address as a subnet of one.
func (v Value) Prefix() netip.Prefix {
	const expected = "an IP address or a CIDR subnet such as 10.0.0.0/16"
	text, ok := v.scalar(expected)
	if !ok {
		return netip.Prefix{}
	}
	prefix, err := netip.ParsePrefix(text)
	if addr, notAddr := netip.ParseAddr(text); notAddr == nil && addr.Zone() == "" {
		prefix, err = addr.Prefix(addr.BitLen())
	}
	if err != nil {
		v.Invalid(expected)
		return netip.Prefix{}
	}
	const mappedBits = 96
	if prefix.Addr().Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix.Masked()
}
