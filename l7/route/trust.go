package route

import (
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// IsInternal reports whether a request counts as internal.
// Call it before the peer is appended to x-forwarded-for.
func IsInternal(options *model.HTTPOptions, req *Request) bool {
	if !options.AllowInternal {
		return false
	}
	forwarded, present := req.Get("x-forwarded-for")
	addr := req.Source.Addr()
	switch {
	case options.Edge == present:
		return false
	case present:
		addr, _ = netip.ParseAddr(strings.TrimSpace(forwarded)) // A list is not valid, and so not private.
	}
	if len(options.InternalSubnets) > 0 {
		return slices.ContainsFunc(options.InternalSubnets, func(subnet netip.Prefix) bool { return subnet.Contains(addr.Unmap()) })
	}
	return addr.Unmap().IsPrivate() || addr.Unmap().IsLoopback()
}

// ClientIP returns the trusted address of the client: at an edge the Source, and
// elsewhere the last address in x-forwarded-for before the TrustedProxies, if there is one.
func ClientIP(options *model.HTTPOptions, req *Request) netip.Addr {
	if forwarded, present := req.Get("x-forwarded-for"); present && !options.Edge {
		if addr, ok := ForwardedClient(forwarded, options.TrustedProxies+1); ok {
			return addr
		}
	}
	return req.Source.Addr().Unmap()
}

// ForwardedClient returns the client that the trusted proxies name in x-forwarded-for, to which
// each has appended its own peer. It reports false if the list is too short, or has no address there.
func ForwardedClient(forwarded string, trustedProxies int) (netip.Addr, bool) {
	for range trustedProxies - 1 {
		comma := strings.LastIndexByte(forwarded, ',')
		if comma < 0 {
			return netip.Addr{}, false
		}
		forwarded = forwarded[:comma]
	}
	entry := strings.Trim(forwarded[strings.LastIndexByte(forwarded, ',')+1:], " \t")
	if trustedProxies < 1 || entry == "" || strings.Contains(entry, "%") { // A zone is free text.
		return netip.Addr{}, false
	}
	addr, err := netip.ParseAddr(entry)
	return addr.Unmap(), err == nil
}

// BelievesScheme reports whether a request's own x-forwarded-proto stands.
func BelievesScheme(options *model.HTTPOptions) bool {
	return !options.Edge || options.TrustedProxies > 0
}

// NeedsTLS reports whether the table redirects the request to HTTPSLocation.
// It believes x-forwarded-proto, which must have been overwritten by then unless BelievesScheme.
func NeedsTLS(table *plan.RouteTable, req *Request, internal bool) bool {
	required := table.RequireTLS == model.TLSForAll || table.RequireTLS == model.TLSForExternal && !internal
	return required && clientScheme(req) != "https"
}
