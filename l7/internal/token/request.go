package token

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/route"
)

// Result is what became of a request's tokens.
type Result struct {
	// Token is the first that is valid, if the request is not refused.
	Token *Token
	// Failure, if set, refuses the request by the rule of Check.
	Failure *Failure
	Check   plan.TokenCheck
}

// place is the kind of thing that carries a token.
type place uint8

const (
	inHeader place = iota
	inParameter
	inCookie
)

// accepted is a token with where it was found.
type accepted struct {
	*Token
	place place
	name  string
}

// Authenticate checks every token that any of the rules looks for. If all are valid, it gives the
// request its claims and their headers. The client's own copies of those headers are always removed.
func (v *Verifier) Authenticate(ctx context.Context, checks []plan.TokenCheck, req *route.Request) Result {
	removeOutputs(checks, req.Header)
	if isPreflight(req) { // A browser sends no credentials with one.
		return Result{}
	}
	var room [4]accepted
	all, refusal := room[:0], Result{}
	for i := 0; i < req.Header.Len() && refusal.Failure == nil; i++ {
		name, line := req.Header.At(i)
		all, refusal = v.examine(ctx, checks, all, inHeader, name, line)
		for rest := line; rest != "" && refusal.Failure == nil && strings.EqualFold(name, "cookie"); {
			var cookie string
			cookie, rest, _ = strings.Cut(rest, ";")
			key, value, _ := strings.Cut(cookie, "=")
			all, refusal = v.examine(ctx, checks, all, inCookie, strings.TrimSpace(key), strings.Trim(value, "\" \t"))
		}
	}
	for _, rest, _ := strings.Cut(req.Target, "?"); rest != "" && refusal.Failure == nil; {
		var parameter string
		parameter, rest, _ = strings.Cut(rest, "&")
		key, value, _ := strings.Cut(parameter, "=")
		all, refusal = v.examine(ctx, checks, all, inParameter, decoded(key), decoded(value))
	}
	if refusal.Failure != nil {
		return refusal
	}
	for _, check := range checks {
		if check.Required && !slices.ContainsFunc(all, func(a accepted) bool { return a.rule == check.TokenRule }) {
			return Result{Failure: Missing, Check: check}
		}
	}
	if len(all) == 0 {
		return Result{}
	}
	apply(all, req)
	return Result{Token: all[0].Token}
}

// examine offers a value to the rules that look for a token there. If it is one, some rule must accept it.
func (v *Verifier) examine(ctx context.Context, checks []plan.TokenCheck, all []accepted, at place, name, value string) ([]accepted, Result) {
	before, refusal := len(all), Result{}
	for _, check := range checks {
		text := tokenIn(check.TokenRule, at, name, value)
		if text == "" {
			continue
		}
		if t, failure := v.verify(ctx, check.TokenRule, text); t != nil {
			all = append(all, accepted{t, at, name})
		} else if refusal.Failure == nil || refusal.Failure == unknownIssuer && failure != unknownIssuer {
			refusal = Result{Failure: failure, Check: check}
		}
	}
	if len(all) > before {
		return all, Result{}
	}
	return all, refusal
}

// decoded returns a parameter's name or value as a backend reads it.
func decoded(text string) string {
	if plain, err := url.QueryUnescape(text); err == nil {
		return plain
	}
	return text
}

// tokenIn returns "" unless a rule looks there, and finds something.
func tokenIn(rule *model.TokenRule, at place, name, value string) (text string) {
	if at == inParameter && slices.Contains(rule.Parameters, name) || at == inCookie && slices.Contains(rule.Cookies, name) {
		return value
	}
	for _, h := range rule.Headers {
		if at == inHeader && strings.EqualFold(name, h.Name) {
			if own := afterPrefix(value, h.Prefix); own != "" && (text == "" || len(own) < len(text)) {
				text = own
			}
		}
	}
	return text
}

// afterPrefix is as lenient as backends are about case and white space, so that no token passes unchecked.
// As it is written, the prefix counts anywhere in the value.
func afterPrefix(value, prefix string) string {
	word := strings.TrimRight(prefix, " ")
	if len(value) <= len(word) || !strings.EqualFold(value[:len(word)], word) || word != prefix && value[len(word)] != ' ' && value[len(word)] != '\t' {
		_, rest, _ := strings.Cut(value, prefix)
		return strings.TrimSpace(rest)
	}
	return strings.TrimSpace(value[len(word):])
}

func isPreflight(req *route.Request) bool {
	if req.Method != http.MethodOptions {
		return false
	}
	origin, _ := req.Get("origin")
	method, _ := req.Get("access-control-request-method")
	return origin != "" && method != ""
}

func removeOutputs(checks []plan.TokenCheck, header route.Header) {
	for _, check := range checks {
		if check.PayloadHeader != "" {
			RemoveHeader(header, check.PayloadHeader)
		}
		for _, h := range check.ClaimHeaders {
			RemoveHeader(header, h.Name)
		}
	}
}

// RemoveHeader also removes the spellings with "_" for "-", which CGI and its heirs cannot tell apart. The name is in lower case.
func RemoveHeader(header route.Header, name string) {
	for i := header.Len() - 1; i >= 0; i = min(i, header.Len()) - 1 {
		if own, _ := header.At(i); soundsLike(own, name) {
			header.Del(own)
		}
	}
}

func soundsLike(a, b string) bool {
	fold := func(c byte) byte {
		switch {
		case c == '_':
			return '-'
		case 'A' <= c && c <= 'Z':
			return c + 'a' - 'A'
		}
		return c
	}
	same := len(a) == len(b)
	for i := 0; same && i < len(a); i++ {
		same = fold(a[i]) == fold(b[i])
	}
	return same
}

// apply takes the tokens out, unless a rule forwards them, and then puts in what the rules make of them.
func apply(all []accepted, req *route.Request) {
	for _, a := range all {
		forwards := func(b accepted) bool { return b.rule.Forward && b.place == a.place && b.name == a.name }
		switch {
		case slices.ContainsFunc(all, forwards):
		case a.place == inHeader:
			req.Header.Del(a.name)
		case a.place == inParameter:
			req.Target = withoutParameter(req.Target, a.name)
		}
	}
	for _, a := range slices.Backward(all) {
		for _, h := range a.headers {
			req.Header.Del(h.Name)
			req.Header.Add(h.Name, h.Value)
		}
	}
	req.Claims = all[0].Token
}

func withoutParameter(target, name string) string {
	path, query, _ := strings.Cut(target, "?")
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
		key, _, _ := strings.Cut(pair, "=")
		return decoded(key) == name
	})
	if query = strings.Join(kept, "&"); query == "" {
		return path
	}
	return path + "?" + query
}
