package istio

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// headers is the changes that a rule or one of its destinations makes.
type headers struct {
	request, response []model.HeaderOp
	authority         string
}

// readHeaders reads the headers field of a rule or a destination, and the fields that came before it.
func readHeaders(owner *doc.Object) *headers {
	h := &headers{}
	o := owner.Get("headers").Object()
	defer o.Done()
	for _, side := range []string{"request", "response"} {
		ops, isRequest := o.Get(side).Object(), side == "request"
		h.remove(ops.Get("remove"), isRequest)
		h.write(model.SetHeader, ops.Get("set"), isRequest)
		h.write(model.AddHeader, ops.Get("add"), isRequest)
		ops.Done()
	}
	h.write(model.AddHeader, owner.Get("appendHeaders"), true)
	h.write(model.AddHeader, owner.Get("appendRequestHeaders"), true)
	h.write(model.AddHeader, owner.Get("appendResponseHeaders"), false)
	h.remove(owner.Get("removeRequestHeaders"), true)
	h.remove(owner.Get("removeResponseHeaders"), false)
	if !o.Exists() && len(h.request)+len(h.response) == 0 && h.authority == "" {
		return nil
	}
	return h
}

func (h *headers) remove(list doc.Value, isRequest bool) {
	for _, item := range list.List() {
		if name := item.Text(); isRequest && isAuthority(name) {
			item.Errorf("a request cannot do without %s; set it to another value", name)
		} else {
			h.append(item, model.HeaderOp{Action: model.RemoveHeader, Name: name}, isRequest)
		}
	}
}

func (h *headers) write(action model.HeaderAction, values doc.Value, isRequest bool) {
	for _, entry := range values.Entries() {
		if isRequest && isAuthority(entry.Key()) {
			h.authority = cmp.Or(readkit.Authority(entry), h.authority)
			continue
		}
		template, err := model.ParseTemplate(entry.Text())
		if errors.Is(err, model.ErrUnknownPlaceholder) {
			entry.Warnf("%v is not supported and comes out empty", err)
		} else if err != nil {
			entry.Errorf("%v", err)
		}
		h.append(entry, model.HeaderOp{Action: action, Name: entry.Key(), Value: template}, isRequest)
	}
}

func (h *headers) append(at doc.Value, op model.HeaderOp, isRequest bool) {
	switch op.Name = readkit.HeaderName(at, op.Name); {
	case op.Name == "content-length" || op.Name == "transfer-encoding":
		at.Warnf("the proxy frames messages itself, so %s is not changed", op.Name)
	case op.Action != model.RemoveHeader && len(op.Value) == 0:
	case isRequest:
		h.request = append(h.request, op)
	default:
		h.response = append(h.response, op)
	}
}

func isAuthority(name string) bool {
	return strings.EqualFold(name, "host") || strings.EqualFold(name, ":authority")
}

// changeHeaders gives a route its header changes. A lone destination's are one
// block with the rule's, and win; each of several has a block that runs first.
func (rule *httpRule) changeHeaders(route *model.HTTPRoute) {
	own := *cmp.Or(rule.headers, &headers{})
	for i, h := range rule.destinationHeaders {
		switch d := &route.Destinations[i]; {
		case h == nil:
		case len(route.Destinations) == 1:
			own = headers{slices.Concat(own.request, h.request), slices.Concat(own.response, h.response), cmp.Or(own.authority, h.authority)}
		default:
			d.RequestHeaders, d.ResponseHeaders, d.Authority = inOrder(h.request), inOrder(h.response), h.authority
		}
	}
	route.RequestHeaders, route.ResponseHeaders = inOrder(own.request), inOrder(own.response)
	if len(route.Destinations) > 0 {
		route.Rewrite.Authority = cmp.Or(route.Rewrite.Authority, own.authority)
	}
	isContentType := func(op model.HeaderOp) bool { return op.Name == "content-type" && op.Action != model.RemoveHeader }
	if route.Direct != nil && len(route.Direct.Body) > 0 && !slices.ContainsFunc(own.response, isContentType) {
		route.ResponseHeaders = append(route.ResponseHeaders,
			model.HeaderOp{Action: model.SetHeader, Name: "content-type", Value: model.LiteralTemplate("text/plain")})
	}
}

// inOrder returns a block's changes as they run: remove, then set, then add.
func inOrder(ops []model.HeaderOp) []model.HeaderOp {
	return slices.SortedStableFunc(slices.Values(ops), func(a, b model.HeaderOp) int { return cmp.Compare(a.Action, b.Action) })
}
