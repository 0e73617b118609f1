package ratelimit

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/l7/route"
)

// entry is one pair of a descriptor. Its value may be a view of the request's buffer.
type entry struct{ key, value string }

// subject is what actions take their values from.
type subject struct {
	options     *model.HTTPOptions
	destination string
	req         *route.Request
}

// describe appends an entry for each action. It returns nil if any that is not optional yields nothing.
func (s subject) describe(descriptor []entry, actions []model.RateLimitAction) []entry {
	for i := range actions {
		value, ok := s.value(&actions[i])
		if !ok && actions[i].Optional {
			continue
		} else if !ok {
			return nil
		}
		descriptor = append(descriptor, entry{actions[i].Key, value})
	}
	return descriptor
}

func (s subject) value(action *model.RateLimitAction) (value string, ok bool) {
	switch action.Source {
	case model.FromValue:
		return action.Value, true
	case model.FromHeader:
		return s.req.Get(action.Value)
	case model.FromRemoteIP:
		addr := route.ClientIP(s.options, s.req)
		return addr.WithZone("").String(), addr.IsValid()
	case model.FromDestination:
		return strings.TrimPrefix(s.destination, action.Value), s.destination != ""
	case model.FromCaller:
		return cmp.Or(s.req.Caller.Labels["app"], action.Value), true
	case model.FromHeaderMatch:
		return action.Value, (s.req.Holds(action.Headers) && s.req.HoldsQuery(action.Query)) == action.Expect
	case model.FromQuery:
		return s.req.Parameter(action.Value)
	case model.FromRemoteSubnet:
		addr, bits := route.ClientIP(s.options, s.req), action.Bits6
		if addr.Is4() {
			bits = action.Bits4
		}
		subnet, _ := addr.Prefix(int(bits))
		return subnet.String(), subnet.IsValid()
	case model.FromRemoteMatch:
		addr := route.ClientIP(s.options, s.req).WithZone("")
		return action.Value, slices.ContainsFunc(action.Subnets, func(subnet netip.Prefix) bool { return subnet.Contains(addr) }) == action.Expect
	}
	return "", false
}
