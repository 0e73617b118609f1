package token

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/token/tokentest"
	"shunt/l7/route"
)

var bearer = []model.TokenHeader{{Name: "authorization", Prefix: "Bearer "}}

const ann = `{"iss": "login", "sub": "ann"}`

// request takes headers as "name: value".
func request(target string, headers ...string) *route.Request {
	fields := &route.Fields{}
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		fields.Add(name, value)
	}
	return &route.Request{Method: http.MethodGet, Target: target, Header: fields}
}

// outcome is the principal, or the text of the failure.
func outcome(v *Verifier, req *route.Request, rules ...*model.TokenRule) string {
	var checks []plan.TokenCheck
	for _, rule := range rules {
		checks = append(checks, plan.TokenCheck{TokenRule: rule})
	}
	switch r := v.Authenticate(context.Background(), checks, req); {
	case r.Failure != nil:
		return r.Failure.Text
	case r.Token != nil:
		return req.Claims.Principal()
	}
	return "nobody"
}

func present(v *Verifier, text string, rules ...*model.TokenRule) string {
	return outcome(v, request("/", "Authorization: Bearer "+text), rules...)
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func encode(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }

func TestRegisteredClaims(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key, now := tokentest.NewKey(t, "k"), time.Now().Unix()
		rule := &model.TokenRule{Issuer: "login", Audiences: []string{"web", "app"}, Keys: tokentest.Set(key), Headers: bearer}
		with := func(claims string, args ...any) string {
			return `{"iss": "login", "sub": "ann", "aud": "web", ` + fmt.Sprintf(claims, args...) + "}"
		}
		v := new(Verifier)
		for payload, want := range map[string]string{
			with(`"exp": %d`, now-59):                             "login/ann",
			with(`"exp": %d`, now-60):                             expired.Text,
			with(`"exp": %d.5`, now-60):                           "login/ann",
			with(`"exp": 0`):                                      expired.Text,
			with(`"exp": "%d"`, now+99):                           badPayload.Text,
			with(`"exp": 1, "exp": %d`, now+99):                   badPayload.Text,
			with(`"exp": 1, "EXP": %d`, now+99):                   expired.Text,
			with(`"nbf": %d`, now+60):                             "login/ann",
			with(`"nbf": %d`, now+61):                             notYetValid.Text,
			with(`"nbf": 1e30`):                                   notYetValid.Text,
			with(`"iat": "now"`):                                  badPayload.Text,
			`{"iss": "login", "sub": "ann", "aud": ["a", "app"]}`: "login/ann",
			`{"iss": "login", "sub": "ann", "aud": "Web"}`:        wrongAudience.Text,
			`{"iss": "login", "sub": "ann", "aud": [1]}`:          badPayload.Text,
			`{"iss": "login", "sub": "ann"}`:                      wrongAudience.Text,
			`{"iss": "login", "aud": "web"}`:                      "",
			`{"iss": "Login", "sub": "ann", "aud": "web"}`:        unknownIssuer.Text,
			`{"sub": "ann", "aud": "web"}`:                        unknownIssuer.Text,
			`null`:                                                badPayload.Text,
			`["iss"]`:                                             badPayload.Text,
		} {
			text := key.Sign(payload)
			equal(t, payload, present(v, text, rule), want)
			equal(t, payload+", again", present(v, text, rule), want)
		}
		text := key.Sign(with(`"exp": %d`, now+10))
		equal(t, "a fresh token", present(v, text, rule), "login/ann")
		time.Sleep(10*time.Second + leeway)
		equal(t, "the same, remembered past its end", present(v, text, rule), expired.Text)
	})
}

func TestSignatures(t *testing.T) {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	_, edwards, _ := ed25519.GenerateKey(rand.Reader)
	rs, es := tokentest.KeyOf(t, "rs", jose.RS256, private), tokentest.NewKey(t, "es")
	all := []tokentest.Key{
		rs, es, tokentest.KeyOf(t, "ps", jose.PS384, private), tokentest.KeyOf(t, "ed", jose.EdDSA, edwards),
		tokentest.KeyOf(t, "hs", jose.HS256, []byte(rand.Text()+rand.Text())),
	}
	rule := &model.TokenRule{Keys: strings.Replace(tokentest.Set(all...), "[", `[{"kty": "unheard of"}, `, 1), Headers: bearer}
	v := new(Verifier)
	for _, key := range all {
		equal(t, key.Algorithm, present(v, key.Sign(ann), rule), "login/ann")
	}
	equal(t, "no kid", present(v, tokentest.KeyOf(t, "", jose.RS256, private).Sign(ann), rule), "login/ann")
	equal(t, "another kid", present(v, tokentest.NewKey(t, "other").Sign(ann), rule), unknownKey.Text)
	equal(t, "another key", present(v, tokentest.NewKey(t, "es").Sign(ann), rule), forged.Text)
	equal(t, "another algorithm than the key's", present(v, tokentest.KeyOf(t, "rs", jose.RS512, private).Sign(ann), rule), unknownKey.Text)
	parts := strings.Split(es.Sign(ann), ".")
	equal(t, "another payload", present(v, parts[0]+"."+encode(`{"iss": "login", "sub": "root"}`)+"."+parts[2], rule), forged.Text)
	equal(t, "no signature", present(v, parts[0]+"."+parts[1]+".", rule), forged.Text)
	equal(t, "the algorithm none", present(v, encode(`{"alg": "none"}`)+"."+parts[1]+".", rule), malformed.Text)
	equal(t, "two parts", present(v, parts[0]+"."+parts[1], rule), malformed.Text)

	equal(t, "a rule with no keys", present(v, es.Sign(ann), &model.TokenRule{Headers: bearer}), noKeys.Text)

	rs.Algorithm = ""
	anyAlgorithm := &model.TokenRule{Keys: tokentest.Set(rs), Headers: bearer}
	confused := tokentest.KeyOf(t, "rs", jose.HS256, x509.MarshalPKCS1PublicKey(&private.PublicKey))
	equal(t, "a public key as a shared one", present(v, confused.Sign(ann), anyAlgorithm), forged.Text)
	remembered := es.Sign(ann)
	present(v, remembered, rule)
	equal(t, "a token that another rule has accepted", present(v, remembered, anyAlgorithm), unknownKey.Text)
}

func TestWhereTokensAreFoundAndWhatIsForwarded(t *testing.T) {
	login, batch := tokentest.NewKey(t, "a"), tokentest.NewKey(t, "b")
	claims := `{"iss": "login", "sub": "ann", "org": {"team": "blue", "size": 12345678901234567890, "open": true}, "list": ["a"], "line": "a\nb", "padded": " a"}`
	good, job := login.Sign(claims), batch.Sign(`{"iss": "batch", "sub": "job"}`)
	usual := &model.TokenRule{Issuer: "login", Keys: tokentest.Set(login), Headers: bearer, Parameters: []string{"access_token"}}
	jobs := &model.TokenRule{Issuer: "batch", Keys: tokentest.Set(batch), Headers: bearer}
	own := &model.TokenRule{Issuer: "batch", Keys: jobs.Keys, Headers: []model.TokenHeader{{Name: "x-job"}}, Cookies: []string{"job"}, Forward: true, Required: true}
	telling := *usual
	telling.PayloadHeader, telling.ClaimHeaders = "x-payload", []model.ClaimHeader{
		{Name: "x-team", Claim: []string{"org", "team"}}, {Name: "x-size", Claim: []string{"org", "size"}}, {Name: "x-open", Claim: []string{"org", "open"}},
		{Name: "x-list", Claim: []string{"list"}}, {Name: "x-line", Claim: []string{"line"}}, {Name: "x-padded", Claim: []string{"padded"}},
	}
	preflight := request("/", "Origin: a", "Access-Control-Request-Method: PUT", "X-Team: red")
	preflight.Method = http.MethodOptions
	type rules = []*model.TokenRule
	for name, c := range map[string]struct {
		req        *route.Request
		rules      rules
		want, sent string
	}{
		"none":                     {request("/"), rules{usual}, "nobody", "/ []"},
		"another scheme":           {request("/", "Authorization: Basic YTpi"), rules{usual}, "nobody", "/ [{Authorization Basic YTpi}]"},
		"a header":                 {request("/", "A: b", "Authorization: Bearer "+good), rules{usual}, "login/ann", "/ [{A b}]"},
		"a scheme in lower case":   {request("/", "Authorization: bearer junk"), rules{usual}, malformed.Text, ""},
		"a tab after the scheme":   {request("/", "Authorization: Bearer\tjunk"), rules{usual}, malformed.Text, ""},
		"a scheme after another":   {request("/", "Authorization: Basic YTpi, Bearer junk"), rules{usual}, malformed.Text, ""},
		"an escaped name":          {request("/?access%5Ftoken=junk"), rules{usual}, malformed.Text, ""},
		"an escaped parameter":     {request("/?a&access%5ftoken=" + strings.ReplaceAll(good, ".", "%2E")), rules{usual}, "login/ann", "/?a []"},
		"a parameter":              {request("/p?a=1&access_token=" + good + "&b"), rules{usual}, "login/ann", "/p?a=1&b []"},
		"the only parameter":       {request("/p?access_token=" + good), rules{usual}, "login/ann", "/p []"},
		"a good and a bad header":  {request("/", "Authorization: Bearer "+good, "Authorization: Bearer junk"), rules{usual}, malformed.Text, ""},
		"a good and a bad place":   {request("/?access_token=junk", "Authorization: Bearer "+good), rules{usual}, malformed.Text, ""},
		"two issuers at one place": {request("/", "Authorization: Bearer "+job), rules{usual, jobs}, "batch/job", "/ []"},
		"the other's key":          {request("/", "Authorization: Bearer "+login.Sign(`{"iss": "batch"}`)), rules{usual, jobs}, unknownKey.Text, ""},
		"the other's place":        {request("/", "Authorization: Bearer "+job), rules{usual, own}, unknownIssuer.Text, ""},
		"a forwarded header":       {request("/", "X-Job: "+job), rules{own}, "batch/job", "/ [{X-Job " + job + "}]"},
		"a cookie":                 {request("/", "Cookie: a=b; job="+job), rules{own}, "batch/job", "/ [{Cookie a=b; job=" + job + "}]"},
		"a required one missing":   {request("/", "Authorization: Bearer "+good), rules{usual, own}, Missing.Text, ""},
		"a preflight":              {preflight, rules{&telling, own}, "nobody", "/ [{Origin a} {Access-Control-Request-Method PUT}]"},
		"the client's own claims":  {request("/", "X-Team: red", "A: b", "x-team: red", "X_TEAM: red", "X-Payload: e30"), rules{&telling}, "nobody", "/ [{A b}]"},
		"claims in headers": {
			request("/", "X-Team: red", "X-List: a", "Authorization: Bearer "+good), rules{&telling}, "login/ann",
			"/ [{x-payload " + encode(claims) + "} {x-team blue} {x-size 12345678901234567890} {x-open true}]",
		},
	} {
		if equal(t, name, outcome(new(Verifier), c.req, c.rules...), c.want); c.sent != "" {
			equal(t, name+", as sent on", fmt.Sprint(c.req.Target, " ", *c.req.Header.(*route.Fields)), c.sent)
		}
	}
}

func TestRememberedTokensAreBounded(t *testing.T) {
	key := tokentest.KeyOf(t, "", jose.HS256, []byte(rand.Text()+rand.Text()))
	rule, v := &model.TokenRule{Keys: tokentest.Set(key), Headers: bearer}, new(Verifier)
	const size = 16 << 10
	for i := range 2*maxRemembered/size + 2 {
		equal(t, "a token", present(v, key.Sign(fmt.Sprintf(`{"iss": "a", "sub": "b", "jti": "%0*d"}`, size, i)), rule), "a/b")
	}
	if kept := len(v.recent) + len(v.older); kept > 2*maxRemembered/size {
		t.Errorf("%d tokens are kept", kept)
	}
}

func TestKeysAreFollowedThroughRotationsAndOutages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, second, third := tokentest.NewKey(t, "1"), tokentest.NewKey(t, "2"), tokentest.NewKey(t, "3")
		var served atomic.Value
		var fetches atomic.Int32
		rule, v := &model.TokenRule{Source: model.KeySource{URL: "https://me:secret@login.test/keys?secret"}, Headers: bearer}, new(Verifier)
		defer v.Close()
		v.source(rule.Source).fetch = func(context.Context) ([]byte, error) {
			fetches.Add(1)
			if time.Sleep(time.Millisecond); served.Load() == "" {
				return nil, errors.New("down")
			}
			return []byte(served.Load().(string)), nil
		}
		old := first.Sign(ann)

		served.Store("")
		equal(t, "with no keys yet", present(v, old, rule), noKeys.Text)
		served.Store(tokentest.Set(first))
		time.Sleep(2 * firstRetry)
		fetches.Store(0)
		equal(t, "once the issuer is up", present(v, old, rule), "login/ann")
		equal(t, "a forgery", present(v, tokentest.NewKey(t, "1").Sign(ann), rule), forged.Text)
		equal(t, "the fetches for known keys", fetches.Load(), 0)

		served.Store(tokentest.Set(first, second))
		var requests sync.WaitGroup
		for range 20 {
			requests.Go(func() { equal(t, "a new key", present(v, second.Sign(ann), rule), "login/ann") })
		}
		requests.Wait()
		for range 20 {
			equal(t, "a key that is not there", present(v, third.Sign(ann), rule), unknownKey.Text)
		}
		equal(t, "the fetches for unknown keys", fetches.Load(), 1)
		served.Store(tokentest.Set(first, second, third))
		time.Sleep(askEvery)
		equal(t, "that key, a little later", present(v, third.Sign(ann), rule), "login/ann")

		for _, answer := range []string{"", "<html>", `{"keys": []}`} {
			served.Store(answer)
			time.Sleep(time.Hour)
			equal(t, "in an outage", present(v, first.Sign(ann), rule), "login/ann")
			if status := v.Status()[0]; status.Problem == "" || status.URL != "https://login.test/keys" || time.Since(status.Fetched) < time.Hour {
				t.Errorf("in an outage the status is %+v", status)
			}
		}
		equal(t, "a token that is remembered", present(v, old, rule), "login/ann")
		served.Store(tokentest.Set(third))
		time.Sleep(lastRetry + time.Second)
		equal(t, "the same, once its key is withdrawn", present(v, old, rule), unknownKey.Text)
		equal(t, "the problem", v.Status()[0].Problem, "")

		v.Retain(nil)
		fetches.Store(0)
		time.Sleep(time.Hour)
		equal(t, "the fetches for a rule that is gone", fetches.Load(), 0)
	})
}

func TestFetching(t *testing.T) {
	var requests atomic.Int32
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch requests.Add(1); r.URL.Path {
		case "/keys":
			_, _ = io.WriteString(w, "the keys")
		case "/discovery":
			fmt.Fprintf(w, `{"jwks_uri": "http://%s/moved"}`, r.Host)
		case "/moved":
			http.Redirect(w, r, "/keys", http.StatusFound)
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case "/large":
			_, _ = w.Write(make([]byte, maxDocument+1))
		case "/slow":
			<-r.Context().Done()
		default:
			http.NotFound(w, r)
		}
	}))
	defer s.Close()
	fetch := func(at model.KeySource) string {
		if at.URL = s.URL + at.URL; at.Timeout == 0 {
			at.Timeout = time.Minute
		}
		text, err := fetchKeys(t.Context(), at)
		if err != nil {
			return err.Error()
		}
		return string(text)
	}
	if got := fetch(model.KeySource{URL: "/keys", OffNode: true}); !strings.Contains(got, "may not name a loopback") || requests.Load() > 0 {
		t.Errorf("a tenant's fetch from loopback gave %q", got)
	}
	for at, want := range map[model.KeySource]string{
		{URL: "/keys"}:                            "the keys",
		{URL: "/discovery", Discover: true}:       "the keys",
		{URL: "/keys", Discover: true}:            "the OpenID configuration has no jwks_uri",
		{URL: "/loop"}:                            "it redirects too often",
		{URL: "/large"}:                           "the answer has more than 1048576 bytes",
		{URL: "/missing"}:                         "the answer is 404",
		{URL: "/slow", Timeout: time.Millisecond}: "",
	} {
		if got := fetch(at); got != want && (want != "" || !strings.Contains(got, "deadline") && !strings.Contains(got, "timeout")) {
			t.Errorf("%+v: got %q, want %q", at, got, want)
		}
	}
	equal(t, "a downgrade", keepsTLS("HTTPS://a.test", "http://a.test"), errDowngrade)
}

func TestKeySetsOfCarelessIssuers(t *testing.T) {
	key := tokentest.NewKey(t, "k")
	for name, set := range map[string]string{
		"a certificate that does not parse": strings.Replace(tokentest.Set(key), `"kty"`, `"x5c": ["AAAA"], "x5t": "a+b/c=", "kty"`, 1),
		"padding":                           strings.Replace(tokentest.Set(key), `","y"`, `=","y"`, 1),
	} {
		equal(t, name, present(new(Verifier), key.Sign(ann), &model.TokenRule{Keys: set, Headers: bearer}), "login/ann")
	}
}
