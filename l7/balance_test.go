package l7_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"shunt/config/model"
)

// named starts backends that answer with their letter, and with a 500 while they are sick.
func named(t *testing.T, fields ...string) (endpoints []string, sick []atomic.Bool) {
	sick = make([]atomic.Bool, len(fields))
	for i, more := range fields {
		endpoints = append(endpoints, serve(t, func(w http.ResponseWriter, r *http.Request) {
			if sick[i].Load() {
				w.WriteHeader(http.StatusInternalServerError)
			}
			says(string(rune('a'+i)))(w, r)
		}).address+" "+more)
	}
	return endpoints, sick
}

func (c *client) tally(n int) map[string]int {
	counts := map[string]int{}
	for range n {
		counts[c.get("/").body]++
	}
	return counts
}

func (c *client) spreads(n int, want string) {
	c.t.Helper()
	equal(c.t, "the spread", fmt.Sprint(c.tally(n)), "map["+want+"]")
}

const roundRobin = "loadBalancer: {simple: ROUND_ROBIN}, "

func TestRoundRobinFollowsWeights(t *testing.T) {
	t.Parallel()
	endpoints, _ := named(t, "weight: 1", "weight: 2", "weight: 7")
	start(t, service("HTTP", endpoints...)+policy(roundRobin)).client(h1).spreads(30, "a:3 b:6 c:21")
}

func TestLeastRequestAvoidsABusyEndpoint(t *testing.T) {
	t.Parallel()
	g := newGate()
	busy := serve(t, g.handle).address
	w := start(t, service("HTTP", busy))
	release := hold(t, g, w.client(h1), 5)
	w.apply(service("HTTP", busy, serve(t, says("idle")).address))
	// The better of two draws gives the idle one 3 in 4: 450 with a sigma of 11. Chance gives 300.
	if idle := w.client(h1).tally(600)["idle"]; idle < 390 {
		t.Errorf("the idle endpoint got %d of 600", idle)
	}
	release()
}

func TestEjection(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ outlier, want string }{
		"after three in a row":      {"consecutive5xxErrors: 3, maxEjectionPercent: 50", "a:3 b:17"},
		"not past the share":        {"consecutive5xxErrors: 3, maxEjectionPercent: 49", "a:10 b:10"},
		"not for another status":    {"consecutive5xxErrors: 0, consecutiveGatewayErrors: 1, maxEjectionPercent: 100", "a:10 b:10"},
		"ignored when too few stay": {"consecutive5xxErrors: 3, maxEjectionPercent: 100, minHealthPercent: 60", "a:10 b:10"},
	} {
		parallel(t, name, func(t *testing.T) {
			endpoints, sick := named(t, "", "")
			sick[0].Store(true)
			start(t, service("HTTP", endpoints...)+policy(roundRobin+"outlierDetection: {baseEjectionTime: 300s, "+c.outlier+"}")).client(h1).spreads(20, c.want)
		})
	}
}

func TestAnEjectionOutlastsAPlanAndASuccessClearsTheCount(t *testing.T) {
	t.Parallel()
	endpoints, sick := named(t, "")
	rules := service("HTTP", endpoints...) + policy("outlierDetection: {consecutive5xxErrors: 2, maxEjectionPercent: 100, baseEjectionTime: 300s}")
	w := start(t, rules)
	c := w.client(h1)
	for _, status := range []int{500, 200, 500, 200, 500, 500} {
		sick[0].Store(status == 500)
		c.get("/").is(t, status, "a")
	}
	w.apply(rules + noRetries)
	c.get("/").is(t, 503, "no healthy upstream")
	equal(t, "the count of ejected endpoints", len(w.Report().Ejections[0].Now), 1)
}

func TestConnectFailuresEject(t *testing.T) {
	t.Parallel()
	for _, outlier := range []string{"consecutiveGatewayErrors: 2", "splitExternalLocalOriginErrors: true, consecutiveLocalOriginFailures: 2"} {
		w := start(t, service("HTTP", deadAddress(t), serve(t, says("a")).address)+noRetries+
			policy(roundRobin+"outlierDetection: {maxEjectionPercent: 50, baseEjectionTime: 300s, "+outlier+"}"))
		equal(t, "the count of answers", w.client(h1).tally(20)["a"], 18)
	}
}

func nearTheFirst(w *world) { w.config.Locality = model.Locality{Region: "eu", Zone: "one"} }

func TestLocalityFailoverAndReturn(t *testing.T) {
	t.Parallel()
	endpoints, sick := named(t, "locality: eu/one", "locality: eu/two", "locality: us/one", "locality: asia/one")
	c := start(t, service("HTTP", endpoints...)+policy(`loadBalancer: {localityLbSetting: {failover: [{from: eu, to: us}]}},
   outlierDetection: {consecutive5xxErrors: 1, maxEjectionPercent: 100, baseEjectionTime: 300ms, interval: 20ms}`), nearTheFirst).client(h1)
	c.spreads(10, "a:10")
	for i, next := range []string{"b", "c", "d"} {
		sick[i].Store(true)
		var a answer
		eventually(t, "a healthy endpoint answers", func() bool {
			a = c.get("/")
			return a.status == 200
		})
		a.is(t, 200, next)
	}
	sick[0].Store(false)
	eventually(t, "the nearest returns", func() bool { return c.get("/").body == "a" })
	c.spreads(10, "a:10")
}

func TestRetryRemoteLocalities(t *testing.T) {
	t.Parallel()
	endpoints, sick := named(t, "locality: eu/one", "locality: us/one")
	sick[0].Store(true)
	base := service("HTTP", endpoints...) + policy("outlierDetection: {consecutive5xxErrors: 1000}")
	for remote, want := range map[string]string{"false": "a:5", "true": "b:5"} {
		start(t, base+rule("retries: {attempts: 1, retryOn: 5xx, retryRemoteLocalities: "+remote+"}"), nearTheFirst).client(h1).spreads(5, want)
	}
}

func TestANewEndpointWarmsUp(t *testing.T) {
	t.Parallel()
	endpoints, _ := named(t, "", "")
	warming := func(duration string) string {
		return policy("loadBalancer: {simple: ROUND_ROBIN, warmup: {minimumPercent: 10, duration: " + duration + "}}")
	}
	w := start(t, service("HTTP", endpoints[0])+warming("3600s"))
	c := w.client(h1)
	c.spreads(1, "a:1")
	w.apply(service("HTTP", endpoints...) + warming("3600s"))
	// It takes one turn in ten: 36 with a sigma under 6.
	if n := c.tally(400)["b"]; n < 5 || n > 80 {
		t.Errorf("the new endpoint got %d of 400", n)
	}
	w.apply(service("HTTP", endpoints...) + warming("1ms"))
	c.spreads(20, "a:10 b:10")
}

func TestAffinity(t *testing.T) {
	t.Parallel()
	endpoints, _ := named(t, "", "", "")
	for key, ask := range map[string]func(c *client, user string) answer{
		"httpHeaderName: user":               func(c *client, user string) answer { return c.get("/", "User: "+user) },
		"httpHeaderName: user, maglev: {}":   func(c *client, user string) answer { return c.get("/", "User: "+user) },
		"httpQueryParameterName: user":       func(c *client, user string) answer { return c.get("/?user=" + user) },
		"httpCookie: {name: user, ttl: 60s}": func(c *client, user string) answer { return c.get("/", "Cookie: x=y; user="+user) },
	} {
		rules := service("HTTP", endpoints...) + policy("loadBalancer: {consistentHash: {"+key+"}}")
		one, other, used := start(t, rules).client(h1), start(t, rules).client(h2), map[string]bool{}
		for user := range 60 {
			a := ask(one, fmt.Sprint(user))
			used[a.body] = true
			ask(other, fmt.Sprint(user)).is(t, 200, a.body)
		}
		equal(t, "the count of endpoints used by "+key, len(used), 3)
	}
}

func TestARetryKeepsItsAffinityUnlessTheRuleSaysOtherwise(t *testing.T) {
	t.Parallel()
	for retries, want := range map[string]int{"{attempts: 2, retryOn: 5xx}": 500, "{attempts: 2, retryOn: 5xx, retryIgnorePreviousHosts: true}": 200} {
		endpoints, sick := named(t, slices.Repeat([]string{""}, 16)...)
		c := start(t, service("HTTP", endpoints...)+policy("loadBalancer: {consistentHash: {httpHeaderName: user}}")+
			rule("retries: "+retries)).client(h1)
		sick[c.get("/", "User: ann").body[0]-'a'].Store(true)
		equal(t, "the status with retries "+retries, c.get("/", "User: ann").status, want)
	}
}

func TestAMadeUpCookieLeadsBack(t *testing.T) {
	t.Parallel()
	endpoints, _ := named(t, "", "", "")
	c := start(t, service("HTTP", endpoints...)+policy("loadBalancer: {consistentHash: {httpCookie: {name: user, ttl: 60s}}}")).client(h1)
	for range 20 {
		first := c.get("/")
		cookie, err := http.ParseSetCookie(first.header.Get("Set-Cookie"))
		must(t, err)
		again := c.get("/", `Cookie: user="`+cookie.Value+`"`)
		again.is(t, 200, first.body)
		equal(t, "the second Set-Cookie", again.header.Get("Set-Cookie"), "")
	}
}
