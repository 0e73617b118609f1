package l7_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func (w *world) failures() string {
	var all []string
	for _, f := range w.Failures() {
		all = append(all, fmt.Sprint(f.Count, " ", f.Kind, " ", f.Cause))
	}
	return strings.Join(all, "; ")
}

func TestEachKindOfFailureIsHeldAgainstItsEndpoint(t *testing.T) {
	t.Parallel()
	status := func(code int) string {
		return serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }).address
	}
	silent := serve(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }).address
	cut := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		flush(w, "half")
		panic(http.ErrAbortHandler)
	}).address
	const once = "retries: {attempts: 0}"
	for _, c := range []struct{ backend, rule, want string }{
		{status(404), once, ""},
		{status(502), once, "2 5xx status 502"},
		{status(500), "retries: {attempts: 2, retryOn: 5xx}", "6 5xx status 500"},
		{deadAddress(t), once, "2 connect dial tcp"},
		{cut, once, "2 reset"},
		{canned(t, "nonsense\r\n\r\n"), once, "2 protocol"},
		{silent, once + ", timeout: 20ms", "2 timeout"},
	} {
		w := start(t, service("HTTP", c.backend)+rule(c.rule))
		for range 2 {
			w.client(h1).get("/")
		}
		w.settle(2)
		if got := w.failures(); !strings.HasPrefix(got, c.want) || strings.Contains(got, ";") || c.want == "" && got != "" {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
