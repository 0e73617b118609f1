package envoyv3

import (
	"net/http"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// route has an HTTPRoute that names clusters, and lacks what it inherits and what filters add.
type route struct {
	model.HTTPRoute
	level
	// hostChanges rewrite the Host, after all other changes.
	hostChanges []model.HeaderOp
	// recordsHost adds x-forwarded-host.
	recordsHost bool
	// labels pick the subset of a cluster that a header names.
	labels model.Labels

	// shareOverrides has an entry for each weighted cluster.
	shareOverrides [][]*filter

	retry              *model.Retry
	cors               *corsPolicy
	upgrades           map[string]bool
	includesHostLimits bool
	// These are nil where the manager's hold.
	idle, streamLimit *time.Duration
	grpc              *grpcTimeout
}

// grpcTimeout is the timeout of the requests that meet a condition, in place of the route's.
type grpcTimeout struct {
	condition model.HeaderMatch
	timeout   time.Duration
}

// readRoute returns nil for one that can never match.
func (r *reader) readRoute(o *doc.Object) *route {
	defer o.Done()
	o.Ignore("metadata")
	inert(o, ownTracing, "tracing")
	inert(o, ownLimits, "per_request_buffer_limit_bytes request_body_buffer_limit")
	decorator := o.Get("decorator").Object()
	defer decorator.Done()
	if propagate := decorator.Get("propagate"); !flagOr(propagate, true) {
		propagate.Warnf("%s has no effect: with tracing on, backends are told the operation", propagate.Key())
	}
	match, template, possible := readMatch(o.Require("match").Object())
	match.StatPrefix = o.Get("stat_prefix").Text()
	own := &route{HTTPRoute: model.HTTPRoute{
		Origin: o.Origin(), Name: o.Get("name").Text(), Matches: []model.HTTPMatch{match}, SpanName: decorator.Require("operation").Text(),
	}}
	action := o.Get("route").Object()
	own.level = r.readLevel(o, action)
	switch kind, field := readkit.ExactlyOne(o, "route", "redirect", "direct_response", "filter_action", "non_forwarding_action"); kind {
	case "":
	case "route":
		r.readAction(action, own, template)
	case "redirect":
		own.Redirect = readRedirect(field.Object())
	case "direct_response":
		own.Direct = readDirect(field.Object())
	default:
		field.Errorf("%s is not supported: it leaves the answer to a filter that shunt does not have; use route, redirect or direct_response", field.Key())
	}
	if !possible {
		return nil
	}
	return own
}

func readRedirect(o *doc.Object) *model.Redirect {
	defer o.Done()
	statuses := [...]int{http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect}
	r := &model.Redirect{
		Status:    statuses[ordinal(o.Get("response_code"), "MOVED_PERMANENTLY FOUND SEE_OTHER TEMPORARY_REDIRECT PERMANENT_REDIRECT")],
		Authority: readkit.Authority(o.Get("host_redirect")), DropQuery: flag(o.Get("strip_query")), Port: uint16(o.Get("port_redirect").Int(0, 65535)),
	}
	if r.Port != 0 {
		r.PortChoice = model.PortFixed
	}
	switch kind, field := o.OneOf("https_redirect", "scheme_redirect"); {
	case kind == "scheme_redirect":
		if r.Scheme = strings.ToLower(field.Text()); strings.Trim(r.Scheme, "abcdefghijklmnopqrstuvwxyz0123456789+-.") != "" {
			field.Invalid("a scheme such as https")
		}
	case flag(field):
		r.Scheme = "https"
	}
	switch kind, field := o.OneOf("path_redirect", "prefix_rewrite", "regex_rewrite", "path_rewrite"); kind {
	case "regex_rewrite":
		r.Regex, r.Path = readSubstitution(field)
	case "path_rewrite":
		refuse(o, useRegex, kind)
	default:
		r.Path, r.PathIsPrefix = readkit.Path(field), kind == "prefix_rewrite"
	}
	return r
}

const useRegex = "shunt fills no placeholders into a path; use regex_rewrite"

func readDirect(o *doc.Object) *model.DirectResponse {
	defer o.Done()
	refuse(o, "shunt fills no placeholders into a body; write it in body", "body_format")
	body := readData(o.Get("body"))
	return &model.DirectResponse{Status: int(o.Require("status").Int(200, 599)), Body: body.Data, File: body.File}
}
