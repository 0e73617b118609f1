// Package token finds the JSON Web Tokens of a request, and checks them against the rules of a Guard.
//
// A token's signature is verified once. From then on it costs a look-up, and allocates nothing.
package token

import (
	"context"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"shunt/config/model"
)

// Failure is why a request is refused. The texts are Envoy's, which people's alerts and runbooks search for.
type Failure struct {
	Status int
	Text   string
}

var (
	// Missing is a token that a rule requires and that the request lacks.
	Missing = &Failure{http.StatusUnauthorized, "Jwt is missing"}

	malformed     = &Failure{http.StatusUnauthorized, "Jwt is not in the form of Header.Payload.Signature"}
	badPayload    = &Failure{http.StatusUnauthorized, "Jwt payload is an invalid JSON"}
	unknownIssuer = &Failure{http.StatusUnauthorized, "Jwt issuer is not configured"}
	notYetValid   = &Failure{http.StatusUnauthorized, "Jwt not yet valid"}
	expired       = &Failure{http.StatusUnauthorized, "Jwt is expired"}
	wrongAudience = &Failure{http.StatusForbidden, "Audiences in Jwt are not allowed"}
	noKeys        = &Failure{http.StatusUnauthorized, "Jwks remote fetch is failed"}
	unknownKey    = &Failure{http.StatusUnauthorized, "Jwks doesn't have key to match kid or alg from Jwt"}
	forged        = &Failure{http.StatusUnauthorized, "Jwt verification fails"}
)

const (
	// maxRemembered bounds the text of the tokens in each of the two generations that are kept.
	maxRemembered = 512 << 10
	// maxRulesRemembered bounds the rules for which one token is.
	maxRulesRemembered = 8
)

// Verifier holds the keys, and the tokens that they have verified. The zero value is ready, and it is safe for concurrent use.
type Verifier struct {
	// Log may be nil.
	Log *slog.Logger
	// Folder may be nil, to keep fetched keys in memory only.
	Folder Folder
	// Offline fetches no keys, and takes on trust the signatures that only those could verify.
	Offline bool

	mu      sync.RWMutex
	closed  bool
	sources map[model.KeySource]*source
	inline  map[*model.TokenRule]*keySet
	// recent and older hold a token's text with what each rule has made of it. A list does not change.
	recent, older map[string][]*Token
	recentBytes   int
}

// verify returns one of its two results.
func (v *Verifier) verify(ctx context.Context, rule *model.TokenRule, text string) (*Token, *Failure) {
	v.mu.RLock()
	known, fresh := v.recent[text]
	if !fresh {
		known = v.older[text]
	}
	keys, from := v.inline[rule], v.sources[rule.Source]
	v.mu.RUnlock()
	if from != nil {
		keys = from.keys.Load()
	}
	if len(known) > 0 && rule.Issuer != "" && known[0].Issuer != rule.Issuer {
		return nil, unknownIssuer
	}
	for _, t := range known {
		if t.rule != rule || t.keys != keys {
			continue
		}
		if failure := t.timely(time.Now()); failure != nil {
			return nil, failure
		}
		if !fresh {
			v.remember(text, known)
		}
		return t, nil
	}
	t, failure := v.verifyAfresh(ctx, rule, text)
	if t != nil && !t.Trusted() {
		others := slices.DeleteFunc(slices.Clone(known), func(other *Token) bool { return other.rule == rule })
		v.remember(text, append(others[max(0, len(others)+1-maxRulesRemembered):], t))
	}
	return t, failure
}

func (v *Verifier) verifyAfresh(ctx context.Context, rule *model.TokenRule, text string) (*Token, *Failure) {
	u, failure := parse(text)
	switch {
	case failure != nil:
		return nil, failure
	case rule.Issuer != "" && u.Issuer != rule.Issuer:
		return nil, unknownIssuer
	}
	if failure = u.timely(time.Now()); failure != nil {
		return nil, failure
	}
	var keys *keySet
	switch {
	case !u.isFor(rule.Audiences):
		failure = wrongAudience
	case rule.Source.URL == "":
		keys = v.inlineKeys(rule)
		failure = keys.verify(u.signed)
	case !v.Offline:
		keys, failure = v.source(rule.Source).verify(ctx, u.signed)
	}
	if failure != nil {
		return nil, failure
	}
	return newToken(u, text, rule, keys)
}

func (v *Verifier) remember(text string, tokens []*Token) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.recentBytes += len(text); v.recent == nil || v.recentBytes > maxRemembered {
		v.older, v.recent, v.recentBytes = v.recent, map[string][]*Token{}, len(text)
	}
	v.recent[strings.Clone(text)] = tokens
}

func (v *Verifier) inlineKeys(rule *model.TokenRule) *keySet {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.inline == nil {
		v.inline = map[*model.TokenRule]*keySet{}
	}
	if v.inline[rule] == nil {
		v.inline[rule], _ = newKeySet([]byte(rule.Keys)) // Its reader has checked it, and no keys verify nothing.
	}
	return v.inline[rule]
}

func (v *Verifier) source(at model.KeySource) *source {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.sources == nil {
		v.sources = map[model.KeySource]*source{}
	}
	s := v.sources[at]
	if s == nil {
		if s = newSource(at, v.Folder, v.Log); v.closed {
			s.close()
		}
		v.sources[at] = s
	}
	return s
}

// Prepare starts to fetch a rule's keys, so that no request has to wait for them.
func (v *Verifier) Prepare(rule *model.TokenRule) {
	if rule.Source.URL != "" {
		v.source(rule.Source).start()
	}
}

// Retain drops the keys that none of the rules uses.
func (v *Verifier) Retain(rules []*model.TokenRule) {
	sources, inline := map[model.KeySource]bool{}, map[*model.TokenRule]*keySet{}
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, rule := range rules {
		if sources[rule.Source] = true; v.inline[rule] != nil {
			inline[rule] = v.inline[rule]
		}
	}
	for at, s := range v.sources {
		if !sources[at] {
			s.close()
			delete(v.sources, at)
		}
	}
	if v.inline = inline; len(rules) == 0 {
		v.recent, v.older = nil, nil
	}
	if !v.closed {
		clearShelves(v.Folder, rules)
	}
}

// Close ends all fetching, and leaves the Folder as it is.
func (v *Verifier) Close() {
	v.mu.Lock()
	v.closed = true
	v.mu.Unlock()
	v.Retain(nil)
}

// KeyStatus is the state of a key set that is fetched.
type KeyStatus struct {
	URL string
	// Fetched is zero while there are no keys. Problem is why the last try failed, if it did.
	Fetched time.Time
	Problem string
}

// Status returns one for each URL that is in use, the worst if rules differ in how they fetch it.
func (v *Verifier) Status() (all []KeyStatus) {
	v.mu.RLock()
	defer v.mu.RUnlock()
	for _, s := range v.sources {
		all = append(all, s.status())
	}
	slices.SortFunc(all, func(a, b KeyStatus) int {
		if a.URL != b.URL {
			return strings.Compare(a.URL, b.URL)
		}
		return strings.Compare(b.Problem, a.Problem)
	})
	return slices.CompactFunc(all, func(a, b KeyStatus) bool { return a.URL == b.URL })
}
