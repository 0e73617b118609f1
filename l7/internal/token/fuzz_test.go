package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/token/tokentest"
	"shunt/l7/route"
)

func sharedKey(t testing.TB) tokentest.Key {
	return tokentest.KeyOf(t, "", jose.HS256, []byte("a key that is the same in every fuzzing process"))
}

// Whatever a request holds, only the one token that was signed is accepted, and no output header of the client's is left.
func FuzzAuthenticate(f *testing.F) {
	key := sharedKey(f)
	good := key.Sign(ann)
	rule := &model.TokenRule{
		Keys: tokentest.Set(key), Headers: bearer, Parameters: []string{"t"}, Cookies: []string{"t"},
		ClaimHeaders: []model.ClaimHeader{{Name: "x-sub", Claim: []string{"sub"}}},
	}
	f.Add("/?t="+good, "X_Sub", "root")
	f.Add("/", "Authorization", "Bearer "+good)
	f.Add("/?a&t=", "Cookie", `a=b; t="`+good+`"`)
	f.Fuzz(func(t *testing.T, target, name, value string) {
		req := &route.Request{Target: target, Header: &route.Fields{{Name: name, Value: value}}}
		new(Verifier).Authenticate(t.Context(), []plan.TokenCheck{{TokenRule: rule}}, req)
		subject, _ := req.Get("x-sub")
		if req.Claims != nil && (req.Claims.Principal() != "login/ann" || subject != "ann") || req.Claims == nil && subject != "" {
			t.Errorf("the request has the claims %v and the subject %q", req.Claims, subject)
		}
	})
}

// With no keys no token is valid. So where a backend on net/http would find one, the request is refused.
func FuzzPlaces(f *testing.F) {
	rule := &model.TokenRule{Headers: bearer, Parameters: []string{"a_t"}, Cookies: []string{"t"}}
	f.Add("b=c&a%5Ft=x", "", "")
	f.Add("a_t=", `a=b;t="x"`, "")
	f.Add("", "t", "bEARER  x")
	f.Add("", "", "Basic a, Bearer x")
	f.Fuzz(func(t *testing.T, query, cookies, authorization string) {
		values, _ := url.ParseQuery(query)
		found := values["a_t"]
		for _, cookie := range (&http.Request{Header: http.Header{"Cookie": {cookies}}}).CookiesNamed("t") {
			found = append(found, cookie.Value)
		}
		if scheme, rest, _ := strings.Cut(authorization, " "); strings.EqualFold(scheme, "bearer") {
			found = append(found, rest)
		} else if _, rest, has := strings.Cut(authorization, "Bearer "); has {
			found = append(found, rest)
		}
		got := outcome(new(Verifier), request("/?"+query, "Cookie: "+cookies, "Authorization: "+authorization), rule)
		if got == "nobody" && slices.ContainsFunc(found, func(text string) bool { return strings.TrimSpace(text) != "" }) {
			t.Errorf("the tokens %q pass unchecked", found)
		}
	})
}

// A payload that is accepted is in force and for the audience as encoding/json reads it, and gives the claims that it gives there.
func FuzzPayloads(f *testing.F) {
	rule := &model.TokenRule{
		Issuer: "i", Audiences: []string{"w"}, Keys: tokentest.Set(sharedKey(f)), Headers: bearer,
		ClaimHeaders: []model.ClaimHeader{{Name: "x", Claim: []string{"a", "b"}}},
	}
	f.Add(`{"iss": "i", "sub": "s", "aud": ["a", "w"], "exp": 1e99, "a": {"b": "c\r\nd"}}`)
	f.Add(`{"iss": "i", "aud": "w", "nbf": 1, "a": {"b": "c"}}`)
	f.Add(`{"iss": "i", "aud": "w", "exp": 1, "Exp": 1e99}`)
	f.Fuzz(func(t *testing.T, payload string) {
		req, before := request("/", "Authorization: Bearer "+sharedKey(t).Sign(payload)), time.Now().Add(-leeway-time.Second)
		if outcome(new(Verifier), req, rule); req.Claims == nil {
			return
		}
		var claims map[string]json.RawMessage
		if err := json.Unmarshal([]byte(payload), &claims); err != nil {
			t.Fatalf("it is accepted, though %v", err)
		}
		var issuer, subject, audience string
		var all []string
		var expiry, start *float64
		var nested map[string]any
		for name, target := range map[string]any{"iss": &issuer, "sub": &subject, "aud": &audience, "exp": &expiry, "nbf": &start, "a": &nested} {
			_ = json.Unmarshal(claims[name], target)
		}
		_ = json.Unmarshal(claims["aud"], &all)
		if issuer != "i" || !slices.Contains(append(all, audience), "w") ||
			expiry != nil && *expiry < float64(before.Unix()) || start != nil && *start > float64(time.Now().Add(leeway).Unix()+1) {
			t.Error("it is accepted")
		}
		if principal := req.Claims.Principal(); (principal != "" || subject != "") && principal != "i/"+subject {
			t.Errorf("the principal is %q", principal)
		}
		header, sent := req.Get("x")
		if text, isText := nested["b"].(string); isText && (!slices.Equal(req.Claim([]string{"a", "b"}), []string{text}) || sent && header != text) ||
			strings.ContainsAny(header, "\r\n\x00") {
			t.Errorf("the claim is %q and the header %q", req.Claim([]string{"a", "b"}), header)
		}
	})
}

// A key set keeps no private key and no short one, and verifies no token whose key it was never given.
func FuzzKeySets(f *testing.F) {
	f.Add(tokentest.Set(sharedKey(f), tokentest.NewKey(f, "k")))
	f.Add(`{"keys": [{"kty": "RSA", "e": "AQAB", "n": "` + strings.Repeat("_", 342) + `=="}, {"kty": "oct", "k": ""}, {"kty": "OKP", "crv": "Ed25519", "x": "AA", "d": "AA"}]}`)
	strangers := []string{tokentest.NewKey(f, "").Sign(ann), tokentest.KeyOf(f, "", jose.HS256, []byte(tokentest.NewKey(f, "").Sign(ann))).Sign(ann)}
	for _, algorithm := range algorithms {
		strangers = append(strangers, encode(`{"alg": "`+string(algorithm)+`"}`)+"."+encode(ann)+".")
	}
	f.Fuzz(func(t *testing.T, text string) {
		keys, err := model.ParseKeySet([]byte(text))
		if (err == nil) != (len(keys) > 0) {
			t.Fatalf("%d keys, with %v", len(keys), err)
		}
		for _, key := range keys {
			switch k := key.Key.(type) {
			case *rsa.PublicKey, *ecdsa.PublicKey, ed25519.PublicKey:
			case []byte:
				equal(t, "a shared key is long enough", len(k) >= 32, true)
			default:
				t.Errorf("a key is a %T", k)
			}
		}
		rule, v := &model.TokenRule{Keys: text, Headers: bearer}, new(Verifier)
		for _, stranger := range strangers {
			if present(v, stranger, rule) == "login/ann" {
				t.Errorf("%s is accepted", stranger)
			}
		}
	})
}
