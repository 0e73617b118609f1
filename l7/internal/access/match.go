package access

import (
	"net/netip"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// matcher tests rules against one connection or request.
//
// Where backends may read a request in several ways, a condition that works against the request takes
// any of them, and one that works for it takes only the plain one. So no spelling gets round a rule.
type matcher struct {
	Facts
	// readings are worked out when a path is first tested.
	readings readings
	read     bool
}

func (m *matcher) first(rules []*plan.GuardRule) *plan.GuardRule {
	for _, rule := range rules {
		if m.matches(rule) {
			return rule
		}
	}
	return nil
}

func (m *matcher) matches(rule *plan.GuardRule) bool {
	if rule.OnlyRequests && m.Request == nil {
		return false
	}
	allows := rule.Policy.Action == model.Allow
	for _, clause := range rule.Clauses {
		met := false
		for i := 0; i < len(clause) && !met; i++ {
			met = m.meets(clause[i], allows)
		}
		if !met {
			return false
		}
	}
	return true
}

func (m *matcher) meets(conditions []model.Condition, allows bool) bool {
	for i := range conditions {
		c := &conditions[i]
		if c.Attribute.IsOfRequest() && m.Request == nil {
			continue
		}
		if m.has(c, allows == c.Negated) == c.Negated {
			return false
		}
	}
	return true
}

// has reports whether the attribute has one of the values. With wary, that would count against the traffic.
func (m *matcher) has(c *model.Condition, wary bool) bool {
	switch c.Attribute {
	case model.SourceAddress:
		return within(c.Subnets, m.Source)
	case model.ClientAddress:
		return within(c.Subnets, m.Client)
	case model.DestinationAddress:
		return within(c.Subnets, m.Destination)
	case model.PeerIdentity:
		return among(c.Values, strings.TrimPrefix(m.Peer.String(), model.IdentityScheme))
	case model.PeerTrustDomain:
		return among(c.Values, m.Peer.names().domain)
	case model.PeerNamespace:
		return among(c.Values, m.Peer.names().namespace)
	case model.PeerAccount:
		return among(c.Values, m.Peer.names().account)
	case model.RequestedName:
		return among(c.Values, m.ServerName)
	case model.RequestHost:
		return hasHost(c.Values, m.Request.Authority, wary)
	case model.RequestMethod:
		return among(c.Values, m.Request.Method) || wary && among(c.Values, strings.ToUpper(m.Request.Method))
	case model.RequestPath:
		return m.hasPath(c, wary)
	case model.RequestField:
		return m.hasField(c, wary)
	case model.TokenPrincipal:
		return m.Request.Claims != nil && m.hasPrincipal(c.Values, wary)
	case model.TokenClaim:
		return slices.ContainsFunc(m.Request.Claim(c.Claim), func(value string) bool { return among(c.Values, value) })
	case model.DestinationPort, model.Unknowable: // The plan has settled these.
	}
	return wary
}

func within(subnets []netip.Prefix, addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	return slices.ContainsFunc(subnets, func(subnet netip.Prefix) bool { return subnet.Contains(addr) })
}

// among takes an empty value for one that is absent.
func among(values []model.StringMatch, value string) bool {
	return value != "" && matchesAny(values, value)
}

func matchesAny(values []model.StringMatch, value string) bool {
	for i := range values {
		if values[i].Matches(value) {
			return true
		}
	}
	return false
}

func hasHost(values []model.StringMatch, authority string, wary bool) bool {
	if found := among(values, authority); found || !wary {
		return found
	}
	name, port := authority, ""
	if i := strings.LastIndexByte(authority, ':'); i > strings.LastIndexByte(authority, ']') {
		name, port = authority[:i], authority[i:]
	}
	bare := strings.TrimRight(name, ".")
	return among(values, bare) || bare != name && (among(values, name) || among(values, bare+port))
}

var issuerClaim = [...]string{"iss"}

// hasPrincipal takes the last slash of a value for the end of the issuer, so that no issuer can speak for one whose URL
// starts with its own. With wary the principal is one text, in which a subject may have slashes too.
func (m *matcher) hasPrincipal(values []model.StringMatch, wary bool) bool {
	principal, issuer := m.Request.Claims.Principal(), m.Request.Claim(issuerClaim[:])
	for i := 0; i < len(values) && principal != ""; i++ {
		if !values[i].Matches(principal) {
			continue
		}
		text := values[i].Value
		slash, start := strings.LastIndexByte(text, '/'), 0
		if values[i].Kind == model.MatchSuffix {
			start = len(principal) - len(text)
		}
		if wary || slash < 0 || len(issuer) == 1 && start+slash == len(issuer[0]) {
			return true
		}
	}
	return false
}

func (m *matcher) hasPath(c *model.Condition, wary bool) bool {
	path := m.Request.Path()
	if !m.read {
		m.readings, m.read = readingsOf(path), true
	}
	if m.readings.anywhere {
		return wary
	}
	if found := among(c.Values, path); found || !wary {
		return found
	}
	return among(c.Unescaped, path) ||
		slices.ContainsFunc(m.readings.others, func(other string) bool { return among(c.Values, other) || among(c.Unescaped, other) })
}

// hasField tests repeated lines as one, joined by commas. With wary it also tests each alone, as many a backend reads only one.
func (m *matcher) hasField(c *model.Condition, wary bool) bool {
	if c.Field == "host" || c.Field == ":authority" {
		return hasHost(c.Values, m.Request.Authority, wary)
	}
	value, present := m.Request.Get(c.Field)
	if found := present && matchesAny(c.Values, value); found || !present || !wary {
		return found
	}
	for i := range m.Request.Header.Len() {
		if name, line := m.Request.Header.At(i); strings.EqualFold(name, c.Field) && matchesAny(c.Values, line) {
			return true
		}
	}
	return false
}
