package envoyv3

import (
	"encoding/base64"
	"iter"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// objects yields the messages of a repeated field. As in Envoy, one alone needs no list around it.
func objects(v doc.Value) iter.Seq[*doc.Object] { return readkit.Objects(v.Items()) }

// each reads every item of a repeated field.
func each[T any](v doc.Value, read func(doc.Value) T) (all []T) {
	for _, item := range v.Items() {
		all = append(all, read(item))
	}
	return all
}

// only returns the one field that a message has.
func only(v doc.Value, name string) doc.Value {
	o := v.Object()
	defer o.Done()
	return o.Get(name)
}

// unwrap takes a wrapper's value out of {value: x}, which Envoy reads as it does x.
func unwrap(v doc.Value) doc.Value {
	if n := v.Node(); n != nil && len(n.Children) == 1 && n.Lookup("value") != nil {
		return v.Object().Get("value")
	}
	return v
}

func flag(v doc.Value) bool { return unwrap(v).Bool() }

func flagOr(v doc.Value, absent bool) bool { return unwrap(v).BoolOr(absent) }

func count(v doc.Value, absent, low, high uint32) uint32 {
	return uint32(unwrap(v).IntOr(int64(absent), int64(low), int64(high)))
}

func countOr(v doc.Value, absent uint32) uint32 { return count(v, absent, 0, math.MaxUint32) }

// positive reads a duration that cannot be 0.
func positive(v doc.Value, absent time.Duration) time.Duration {
	d := v.DurationOr(absent)
	if d == 0 && v.Exists() && (v.Kind() == doc.Map || strings.Trim(v.Node().Text, "0.ms") == "") {
		v.Invalid("a duration above 0")
	}
	return d
}

// enum reads a value by name or number. The names are in the order of their numbers, with "-" for a gap. The first is the default.
func enum(v doc.Value, names string) string {
	all := strings.Fields(names)
	if !v.Exists() {
		return all[0]
	}
	if n, err := strconv.Atoi(v.Node().Scalar()); err == nil && n >= 0 && n < len(all) && all[n] != "-" {
		return all[n]
	}
	return v.Enum(slices.DeleteFunc(all, func(name string) bool { return name == "-" })...)
}

// ordinal is the number of an enum.
func ordinal(v doc.Value, names string) int {
	return max(0, slices.Index(strings.Fields(names), enum(v, names)))
}

// percent reads a FractionalPercent.
func percent(v doc.Value) float64 {
	o := v.Object()
	defer o.Done()
	scale := [...]float64{1, 100, 10000}[ordinal(o.Get("denominator"), "HUNDRED TEN_THOUSAND MILLION")]
	return min(float64(countOr(o.Get("numerator"), 0))/scale, 100)
}

// plainPercent reads a Percent.
func plainPercent(v doc.Value, absent float64) float64 {
	if !v.Exists() {
		return absent
	}
	return only(v, "value").Float(0, 100)
}

// chance reads a RuntimeFractionalPercent.
func chance(v doc.Value, absent float64) model.Chance {
	if !v.Exists() {
		return model.Chance{Percent: absent}
	}
	o := v.Object()
	defer o.Done()
	return keyed(percent(o.Require("default_value")), o.Get("runtime_key").Text())
}

// keyed returns a percentage that a runtime key, if there is one, overrides.
func keyed(percent float64, key string) model.Chance {
	if key == "" {
		return model.Chance{Percent: percent}
	}
	return model.Chance{Percent: percent, RuntimeKey: key, RuntimeScale: 100}
}

// decodeBytes reads base64, of either alphabet and with or without padding. It never quotes what may be a key.
func decodeBytes(v doc.Value) []byte {
	text := strings.Join(strings.Fields(v.Text()), "")
	text = strings.ReplaceAll(strings.ReplaceAll(strings.TrimRight(text, "="), "-", "+"), "_", "/")
	data, err := base64.RawStdEncoding.DecodeString(text)
	if err != nil {
		v.Errorf("this is not base64; encode it, or use the field for text")
	}
	return data
}

func fileName(v doc.Value) string {
	if doc.HoldsKey(v.Node().Scalar()) {
		v.Errorf("this is a private key, where the name of a file belongs; use inline_string")
		return ""
	}
	return readkit.NonEmpty(v)
}

// readData reads a DataSource. It never quotes what may be a key.
func readData(v doc.Value) (data model.PEM) {
	if v.Exists() && v.Kind() != doc.Map {
		v.Errorf("expected a mapping with filename, inline_string or inline_bytes")
		return data
	}
	o := v.Object()
	defer o.Done()
	o.Ignore("watched_directory") // A file is read again when it changes.
	switch kind, field := readkit.ExactlyOne(o, "filename", "inline_bytes", "inline_string", "environment_variable"); kind {
	case "filename":
		data.File = fileName(field)
	case "inline_bytes":
		data.Data = decodeBytes(field)
	case "inline_string":
		data.Data = []byte(field.Text())
	case "environment_variable":
		field.Errorf("%s is not supported: rules do not depend on the daemon's environment; use filename or inline_string", field.Key())
	}
	return data
}

// readSubnet reads a CidrRange.
func readSubnet(v doc.Value) netip.Prefix {
	o := v.Object()
	defer o.Done()
	addr := o.Require("address_prefix").Addr()
	bits := count(o.Get("prefix_len"), 0, 0, 128)
	subnet, _ := addr.Prefix(min(int(bits), addr.BitLen())) // Envoy cuts a length that is too long.
	return subnet
}

// socket is an Address.
type socket struct {
	host          doc.Value
	port          uint16
	udp, alsoIPv4 bool
}

// readAddress reports false, with a message, for an address that is left out.
func readAddress(v doc.Value) (s socket, ok bool) {
	outer := v.Object()
	defer outer.Done()
	kind, field := readkit.ExactlyOne(outer, "socket_address", "pipe", "envoy_internal_address")
	if kind != "socket_address" {
		if kind != "" {
			field.Warnf("%s is left out: shunt uses only IP addresses here", field.Key())
		}
		return s, false
	}
	o := field.Object()
	defer o.Done()
	refuse(o, misleads, "named_port resolver_name network_namespace_filepath")
	s = socket{o.Require("address"), o.Require("port_value").Port(), enum(o.Get("protocol"), "TCP UDP") == "UDP", flag(o.Get("ipv4_compat"))}
	return s, s.port != 0 && s.host.Exists()
}

// readSubsetLabels reads the part of a Metadata that the balancer sees. The rest is for filters.
func readSubsetLabels(v doc.Value) model.Labels {
	subset, _ := readMetadata(v)
	return subset
}

// readMetadata also returns the labels that transport_socket_matches go by.
func readMetadata(v doc.Value) (subset, socket model.Labels) {
	o := v.Object()
	defer o.Done()
	for _, entry := range o.Get("typed_filter_metadata").Entries() {
		if entry.Key() == "envoy.transport_sockets.proxy_protocol" {
			entry.Errorf("TLVs are not supported: %s", misleads)
		}
	}
	for _, entry := range o.Get("filter_metadata").Entries() {
		switch entry.Key() {
		case "envoy.lb":
			subset = readLabels(entry)
		case "envoy.transport_socket_match":
			socket = readLabels(entry)
		}
	}
	return subset, socket
}

func readLabels(v doc.Value) (labels model.Labels) {
	for _, entry := range v.Entries() {
		if entry.Kind() == doc.List || entry.Kind() == doc.Map {
			entry.Errorf("shunt picks endpoints by plain values only; write text, a number or a boolean")
			continue
		}
		if labels == nil {
			labels = model.Labels{}
		}
		labels[entry.Key()] = entry.Text()
	}
	return labels
}
