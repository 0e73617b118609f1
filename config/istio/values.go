package istio

import (
	"math"
	"time"

	"shunt/config/internal/doc"
)

// duration reads a duration of at least a millisecond, or 0 if there is none.
func duration(v doc.Value) time.Duration {
	d := v.Duration()
	if v.Exists() && d < time.Millisecond && isDuration(v) {
		v.Invalid("a duration of at least 1ms (leave the field out for the default)")
	}
	return d
}

// isDuration reports whether Value.Duration had nothing to say about a value that it read as under 1ms.
func isDuration(v doc.Value) bool {
	d, err := time.ParseDuration(v.Node().Text)
	return v.Kind() == doc.Map || err == nil && d >= 0
}

// count reads an int32 that is not negative.
func count(v doc.Value) uint32 { return uint32(v.Int(0, math.MaxInt32)) }

// percent reads a Percent message.
func percent(v doc.Value) float64 {
	if kind := v.Kind(); kind == doc.Number || kind == doc.String {
		v.Invalid("a mapping such as {value: 12.5}")
		return 0
	}
	o := v.Object()
	defer o.Done()
	return o.Get("value").Float(0, 100)
}

// unwrap returns the number in a protobuf wrapper, which is written bare or as {value: N}.
func unwrap(v doc.Value) doc.Value {
	if v.Kind() != doc.Map {
		return v
	}
	o := v.Object()
	defer o.Done()
	return o.Get("value")
}

// optionalPort reads a port, where 0 is the same as none.
func optionalPort(v doc.Value) uint16 {
	if v.Node().Scalar() == "0" {
		return 0
	}
	return v.Port()
}

// blocks reads a list of mappings, and lets one mapping stand for a list of one.
func blocks(v doc.Value) []doc.Value {
	if v.Kind() == doc.Map {
		v.Warnf(`this is a mapping where Istio wants a list, and is read as a list of one; start it with "- "`)
		return v.Items()
	}
	return v.List()
}
