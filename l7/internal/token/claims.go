package token

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	strict "github.com/go-jose/go-jose/v4/json"
	"golang.org/x/net/http/httpguts"

	"shunt/config/model"
	"shunt/l7/route"
)

const (
	// maxLength and maxHeadLength bound what is parsed before anything is known of its author.
	maxLength, maxHeadLength = 32 << 10, 8 << 10
	// leeway allows for clocks that differ.
	leeway = time.Minute
)

var algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512,
	jose.EdDSA, jose.HS256, jose.HS384, jose.HS512,
}

// registered are the claims of RFC 7519, 4.1. One of another type makes the token malformed.
type registered struct {
	Issuer    string    `json:"iss"`
	Subject   string    `json:"sub"`
	Audiences audiences `json:"aud"`
	Expiry    *float64  `json:"exp"`
	NotBefore *float64  `json:"nbf"`
	IssuedAt  *float64  `json:"iat"`
	ID        string    `json:"jti"`
}

// audiences are written as one string, or as a list of them.
type audiences []string

func (a *audiences) UnmarshalJSON(text []byte) error {
	if bytes.HasPrefix(text, []byte(`"`)) {
		*a = make(audiences, 1)
		return json.Unmarshal(text, &(*a)[0])
	}
	return json.Unmarshal(text, (*[]string)(a))
}

// timely returns nil for a token that holds at a time.
func (r *registered) timely(now time.Time) *Failure {
	seconds := float64(now.UnixMilli()) / 1000
	switch {
	case r.NotBefore != nil && seconds+leeway.Seconds() < *r.NotBefore:
		return notYetValid
	case r.Expiry != nil && seconds-leeway.Seconds() >= *r.Expiry:
		return expired
	}
	return nil
}

// unverified is a token that is well formed.
type unverified struct {
	registered
	signed *jose.JSONWebSignature
}

func parse(text string) (*unverified, *Failure) {
	if len(text) > maxLength || strings.IndexByte(text, '.') > maxHeadLength {
		return nil, malformed
	}
	signed, err := jose.ParseSignedCompact(text, algorithms)
	if err != nil {
		return nil, malformed
	}
	u, payload := &unverified{signed: signed}, signed.UnsafePayloadWithoutVerification()
	// This decoder minds the case of a name, and refuses one that is there twice.
	if !bytes.HasPrefix(bytes.TrimSpace(payload), []byte("{")) || strict.Unmarshal(payload, &u.registered) != nil {
		return nil, badPayload
	}
	return u, nil
}

// Token is one that a rule has accepted. It implements route.Claims, and does not change.
type Token struct {
	registered
	rule *model.TokenRule
	// keys have verified it. They are nil if it was taken on trust.
	keys      *keySet
	claims    claim
	principal string
	// headers are those that the rule sets from it.
	headers []route.Field
}

// claim is a value of a token's payload.
type claim struct {
	// values holds a string, or the strings of a list.
	values []string
	// text is that of a string, a number or a boolean.
	text    string
	isText  bool
	members map[string]*claim
}

func newToken(u *unverified, text string, rule *model.TokenRule, keys *keySet) (*Token, *Failure) {
	var payload any
	decoder := json.NewDecoder(bytes.NewReader(u.signed.UnsafePayloadWithoutVerification()))
	if decoder.UseNumber(); decoder.Decode(&payload) != nil {
		return nil, badPayload
	}
	t := &Token{registered: u.registered, rule: rule, keys: keys, claims: *newClaim(payload)}
	if t.Issuer != "" && t.Subject != "" {
		t.principal = t.Issuer + "/" + t.Subject
	}
	for _, path := range rule.WordLists {
		if c := t.claims.find(path); c != nil && c.isText && c.values != nil {
			c.values = strings.Fields(c.text)
		}
	}
	if rule.PayloadHeader != "" {
		t.headers = append(t.headers, route.Field{Name: rule.PayloadHeader, Value: strings.Clone(strings.Split(text, ".")[1])})
	}
	for _, h := range rule.ClaimHeaders {
		// Whoever reads a header trims it, and would take " admin" for "admin".
		if c := t.claims.find(h.Claim); c != nil && c.isText && httpguts.ValidHeaderFieldValue(c.text) && strings.Trim(c.text, " \t") == c.text {
			t.headers = append(t.headers, route.Field{Name: h.Name, Value: c.text})
		}
	}
	return t, nil
}

func newClaim(value any) *claim {
	c := new(claim)
	switch v := value.(type) {
	case string:
		c.values, c.text, c.isText = []string{v}, v, true
	case json.Number:
		c.text, c.isText = v.String(), true
	case bool:
		c.text, c.isText = strconv.FormatBool(v), true
	case []any:
		for _, item := range v {
			if text, ok := item.(string); ok {
				c.values = append(c.values, text)
			}
		}
	case map[string]any:
		c.members = make(map[string]*claim, len(v))
		for name, member := range v {
			c.members[name] = newClaim(member)
		}
	}
	return c
}

func (c *claim) find(path []string) *claim {
	for _, name := range path {
		if c = c.members[name]; c == nil {
			return nil
		}
	}
	return c
}

// Values implements route.Claims.
func (t *Token) Values(path []string) []string {
	if c := t.claims.find(path); c != nil {
		return c.values
	}
	return nil
}

// Principal implements route.Claims.
func (t *Token) Principal() string { return t.principal }

// Trusted reports whether its signature was taken on trust, as by a Verifier that is Offline.
func (t *Token) Trusted() bool { return t.keys == nil }

func (r *registered) isFor(wanted []string) bool {
	return len(wanted) == 0 || slices.ContainsFunc(r.Audiences, func(audience string) bool { return slices.Contains(wanted, audience) })
}
