package kubernetes

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/daemon/source"
	"shunt/daemon/source/kubernetes/internal/wire"
	"shunt/internal/apisim"
)

// intercept puts a proxy between the source and the server.
func (s *simulated) intercept(proxy func(r *http.Request, server roundTripper) (*http.Response, error)) {
	server := s.http.Transport
	s.http.Transport = roundTripper(func(r *http.Request) (*http.Response, error) { return proxy(r, server.RoundTrip) })
}

func isStreamed(r *http.Request) bool { return r.URL.Query().Has("sendInitialEvents") }

func TestAStreamedListThatNeverEndsGivesWayToPages(t *testing.T) {
	t.Run("a cache that does not catch up", func(t *testing.T) {
		behind := apierrors.NewTimeoutError("Too large resource version", 0)
		behind.ErrStatus.Details.Causes = []metav1.StatusCause{{Type: metav1.CauseTypeResourceVersionTooLarge}}
		s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
			s.putApp("web")
			s.api.Gate(func(r *apisim.Request) error {
				if r.Query().Has("sendInitialEvents") {
					return behind
				}
				return nil
			})
		})
		equal(t, "inputs", s.names(""), "Node/here Service/shop/web")
	})
	t.Run("a proxy that cuts it", func(t *testing.T) {
		s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
			s.putApp("web")
			s.intercept(func(r *http.Request, server roundTripper) (*http.Response, error) {
				answer, err := server(r)
				if err == nil && isStreamed(r) {
					answer.Body = struct {
						io.Reader
						io.Closer
					}{io.MultiReader(io.LimitReader(answer.Body, 20), iotest.ErrReader(errors.New("reset"))), answer.Body}
				}
				return answer, err
			})
		})
		equal(t, "inputs", s.names(""), "Node/here Service/shop/web")
	})
}

// Pages cost a server more than a stream does.
func TestABusyServerIsNotAskedForPages(t *testing.T) {
	var refused atomic.Int32
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.api.Gate(func(r *apisim.Request) error {
			if r.Resource == "services" && refused.Add(1) <= 2*maxBrokenStreams {
				return apierrors.NewTooManyRequests("busy", 0)
			}
			return nil
		})
	})
	for _, r := range s.api.Requests() {
		if r.Resource != "" && !r.Watch {
			t.Errorf("it asked for %s", r.URL)
		}
	}
}

// Only a bookmark gives such a server away, and that takes a minute.
func TestAServerThatIgnoresTheRequestToStreamIsNotAskedAgain(t *testing.T) {
	var asked atomic.Bool
	s := simulate(t, apisim.Options{}, func(s *simulated) {
		s.pace.watch, s.pace.pulse = 500*time.Millisecond, 500*time.Millisecond
		s.putApp("web", podOf("web", 1, "v1"))
		s.intercept(func(r *http.Request, server roundTripper) (*http.Response, error) {
			query := r.URL.Query()
			if isStreamed(r) && query.Has("labelSelector") {
				asked.Store(true)
			}
			query.Del("sendInitialEvents")
			r.URL.RawQuery = query.Encode()
			return server(r)
		})
	})
	s.want(labelsOf("web"))
	equal(t, "a later watch asks for a stream", asked.Load(), false)
}

func TestAListThatAlwaysExpiresIsATrouble(t *testing.T) {
	s := simulate(t, apisim.Options{}, func(s *simulated) { s.putApp("web") })
	s.api.Gate(func(r *apisim.Request) error {
		if r.Resource == "services" && !r.Watch {
			return apierrors.NewResourceExpired("the continue parameter is too old")
		}
		return nil
	})
	s.api.Restart()
	s.untilStale(source.Unreachable, "too old")
	s.api.Gate(nil)
	s.until("health", func() bool { return s.Health() == source.Health{} })
}

func TestAnAnswerThatIsNoListDeletesNothing(t *testing.T) {
	var broken atomic.Bool
	s := simulate(t, apisim.Options{}, func(s *simulated) {
		s.putApp("web")
		s.intercept(func(r *http.Request, server roundTripper) (*http.Response, error) {
			if broken.Load() && strings.HasSuffix(r.URL.Path, "/services") && !r.URL.Query().Has("watch") {
				return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(`{"message": "back soon"}`))}, nil
			}
			return server(r)
		})
	})
	broken.Store(true)
	s.api.Restart()
	s.untilStale(source.Unreachable, "no list")
	equal(t, "Services", s.names("Service/"), "Service/shop/web")
}

func TestRetryAfterIsKeptAndSpread(t *testing.T) {
	for _, body := range []string{"Too many requests", `{"kind": "Status", "status": "Failure", "reason": "TooManyRequests", "code": 429}`} {
		err := wire.Failure(&http.Response{
			StatusCode: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"32"}}, Body: io.NopCloser(strings.NewReader(body)),
		})
		pauses := map[time.Duration]bool{}
		for range 100 {
			pause := usualPace.after(err, 0)
			if pauses[pause] = true; pause < 32*time.Second {
				t.Fatalf("%s: it asks again after %v", body, pause)
			}
		}
		if len(pauses) == 1 {
			t.Errorf("%s: every node asks again at the same moment", body)
		}
	}
}

// A CRD may keep unknown fields, and an object that cannot be read holds up its whole kind.
func TestAFieldInAnotherCaseIsNotTheField(t *testing.T) {
	o, err := trimCustom(resource{kind: "RouteRule"}, wire.Object{Data: []byte(`{"Kind": 5, "metadata": {"name": "a"}, "spec": {}}`)})
	if err != nil || o.Name != "a" {
		t.Errorf("got %+v and %v", o, err)
	}
}
