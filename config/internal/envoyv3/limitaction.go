package envoyv3

import (
	"cmp"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const noMetadata = "no filter that shunt has sets dynamic metadata"

func readLimitAction(outer *doc.Object) model.RateLimitAction {
	kind, field := readkit.ExactlyOne(outer, "source_cluster", "destination_cluster", "request_headers", "remote_address", "generic_key", "header_value_match",
		"query_parameters", "dynamic_metadata", "metadata", "extension", "masked_remote_address", "query_parameter_value_match", "remote_address_match")
	o, a := field.Object(), model.RateLimitAction{Key: kind}
	switch kind {
	case "":
	case "source_cluster":
		a.Source = model.FromCaller
	case "destination_cluster":
		a.Source = model.FromDestination
	case "remote_address":
		a.Source = model.FromRemoteIP
	case "masked_remote_address":
		a.Source, a.Bits4, a.Bits6 = model.FromRemoteSubnet, uint8(count(o.Get("v4_prefix_mask_len"), 32, 0, 32)), uint8(count(o.Get("v6_prefix_mask_len"), 128, 0, 128))
	case "request_headers":
		a.Source, a.Optional = model.FromHeader, flag(o.Get("skip_if_absent"))
		a.Key, a.Value = readkit.NonEmpty(o.Require("descriptor_key")), readkit.RequestHeader(o.Require("header_name"))
	case "query_parameters":
		a.Source, a.Optional = model.FromQuery, flag(o.Get("skip_if_absent"))
		a.Key, a.Value = readkit.NonEmpty(o.Require("descriptor_key")), readkit.NonEmpty(o.Require("query_parameter_name"))
	case "generic_key":
		a.Key, a.Value = readFixedEntry(o, kind)
	case "header_value_match":
		a.Source, a.Headers, a.Expect = model.FromHeaderMatch, each(o.Require("headers"), readHeaderMatch), flagOr(o.Get("expect_match"), true)
		a.Key, a.Value = readFixedEntry(o, "header_match")
	case "query_parameter_value_match":
		a.Source, a.Query, a.Expect = model.FromHeaderMatch, each(o.Require("query_parameters"), readQueryMatch), flagOr(o.Get("expect_match"), true)
		a.Key, a.Value = readFixedEntry(o, "query_match")
	case "remote_address_match":
		matcher := o.Require("address_matcher").Object()
		a.Source, a.Subnets, a.Expect = model.FromRemoteMatch, each(matcher.Get("ranges"), readSubnet), !flag(matcher.Get("invert_match"))
		matcher.Done()
		if a.Key, a.Value = readFixedEntry(o, kind); strings.Contains(a.Value, "%") {
			o.Get("descriptor_value").Errorf("shunt fills no placeholders into a descriptor; write plain text, and add a remote_address action")
		}
	default:
		field.Errorf("%s is not supported: %s", field.Key(), admits)
		return a
	}
	o.Done()
	return a
}

func readFixedEntry(o *doc.Object, defaultKey string) (key, value string) {
	inert(o, "descriptor_value is taken as it is written", "default_value")
	return cmp.Or(o.Get("descriptor_key").Text(), defaultKey), readkit.NonEmpty(o.Require("descriptor_value"))
}
