package route

import (
	"slices"

	"shunt/config/model"
)

// Claims are those of a token that has been verified.
type Claims interface {
	// Values returns the text of a claim, or the texts in its list. The path leads through nested claims.
	Values(path []string) []string
	// Principal returns "ISSUER/SUBJECT", or "" if either is missing.
	Principal() string
}

// Claim returns the values of a claim of the request's token, if it has one.
func (r *Request) Claim(path []string) []string {
	if r.Claims == nil {
		return nil
	}
	return r.Claims.Values(path)
}

// meets reports whether the request meets a condition on a header, a cookie or a claim.
func (r *Request) meets(m *model.HeaderMatch) bool {
	if m.Cookie != "" {
		value, present := r.cookie(m.Cookie)
		return (present && m.Matches(value)) != m.Invert
	}
	if m.Claim == nil {
		return m.Holds(r.Get(m.Name))
	}
	return slices.ContainsFunc(r.Claim(*m.Claim), m.Matches) != m.Invert
}
