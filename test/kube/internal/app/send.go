package app

import (
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"
)

// Order tells a pod to send requests, to an http:// or a udp:// URL. Each has a new connection, unless KeepAlive is set.
type Order struct {
	URL       string
	Count     int
	KeepAlive bool
}

// Tally counts requests by outcome: the name of the pod that answered, Unsteered, or a text that begins with Failed.
type Tally map[string]int

const (
	// Unsteered counts the answers of pods that did not see the caller's own address.
	// The cluster's kube-proxy masquerades all that it forwards, and shunt never does.
	Unsteered = "unsteered"
	// Failed begins the outcome of a request that got no answer with a 2xx status.
	Failed = "failed: "
)

// Outcomes returns them in order.
func (t Tally) Outcomes() []string { return slices.Sorted(maps.Keys(t)) }

// Failures counts the requests that failed.
func (t Tally) Failures() (count int) {
	for outcome, n := range t {
		if strings.HasPrefix(outcome, Failed) {
			count += n
		}
	}
	return count
}

// fail keeps the time and the error of the first few failures.
func (t Tally) fail(err error) {
	if t.Failures() >= 5 {
		t[Failed+"later"]++
		return
	}
	t[fmt.Sprint(Failed, time.Now().UTC().Format("15:04:05.000 "), err)]++
}

var (
	fresh     = &http.Transport{DisableKeepAlives: true}
	keptAlive = &http.Transport{}
)

// send stops at the first failure.
func (o Order) send(tally Tally) {
	for range o.Count {
		body, err := o.ask()
		if err != nil {
			tally.fail(err)
			return
		}
		name, from, _ := strings.Cut(strings.TrimSpace(string(body)), " ")
		if !isOwn(from) {
			name = Unsteered
		}
		tally[name]++
	}
}

// ask uses POST, which net/http does not silently send again.
func (o Order) ask() ([]byte, error) {
	if address, ok := strings.CutPrefix(o.URL, "udp://"); ok {
		return exchange(address, o.KeepAlive)
	}
	transport := fresh
	if o.KeepAlive {
		transport = keptAlive
	}
	return Fetch(transport, http.MethodPost, o.URL, nil)
}

// isOwn binds the address, which only works for one of this pod's.
func isOwn(address string) bool {
	socket, err := net.ListenPacket("udp", net.JoinHostPort(address, "0"))
	if err == nil {
		socket.Close()
	}
	return err == nil
}

// Fetch returns the body of an answer with a 2xx status. Any other is a *StatusError.
func Fetch(transport http.RoundTripper, method, url string, body io.Reader) ([]byte, error) {
	request, err := http.NewRequest(method, url, body)
	if err != nil {
		return nil, err
	}
	response, err := (&http.Client{Transport: transport, Timeout: time.Minute}).Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("%s %s: %w", method, url, &StatusError{response.StatusCode, string(answer)})
	}
	return answer, err
}

// StatusError is an HTTP answer that reports no success.
type StatusError struct {
	Code int
	Body string
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("%d %s: %s", e.Code, http.StatusText(e.Code), e.Body)
}

// startLoad repeats the orders. It carries them out once before it returns, and once more after stop is called.
func startLoad(orders []Order) (stop func() Tally) {
	tally := Tally{}
	if len(orders) == 0 {
		return func() Tally { return tally }
	}
	round := func() {
		for _, o := range orders {
			o.send(tally)
		}
	}
	keptAlive.CloseIdleConnections() // They went where earlier rules sent them.
	round()
	done := make(chan struct{})
	go func() {
		for {
			select {
			case done <- struct{}{}:
				return
			case <-time.After(10 * time.Millisecond):
				round()
			}
		}
	}()
	return func() Tally {
		<-done
		round()
		return tally
	}
}
