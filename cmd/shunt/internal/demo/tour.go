package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"os"
	"slices"
	"time"

	"shunt/cmd/shunt/internal/style"
)

// tour sends traffic, prints what came back and judges it. Its first error ends the sending.
type tour struct {
	stage
	out   io.Writer
	paint style.Style
	wrong int
	err   error
}

func runTour(ctx context.Context, dir string, out io.Writer) (err error) {
	t := &tour{out: out, paint: style.For(out)}
	if err := t.startBackends(); err != nil {
		return fmt.Errorf("start the backends: %w", err)
	}
	stop, err := t.startDaemon(ctx, dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()

	fmt.Fprintln(out, "Two services, db and web, each in two versions, in a network namespace of their own.")
	fmt.Fprintln(out, "The rules are Istio's, from examples/demo. The client is a plain one, under \"shunt exec\".")
	for i, step := range []struct {
		title string
		run   func(context.Context)
	}{
		{"An 80/20 TCP split, decided in the kernel", t.split},
		{"A route by header", t.header},
		{"A retry that hides a 503", t.retry},
		{"An injected fault", t.fault},
		{"A live rule change", t.change},
	} {
		fmt.Fprintf(out, "\n%s\n", t.paint.Bold(fmt.Sprintf("%d. %s", i+1, step.title)))
		if step.run(ctx); t.err != nil {
			return t.err
		}
	}
	if t.wrong > 0 {
		return fmt.Errorf("%d of the outcomes were wrong", t.wrong)
	}
	fmt.Fprintln(out, "\nEvery outcome was as the rules say. To go on with rules of your own: shunt run --help")
	if url := os.Getenv(pageVariable); url != "" {
		return t.keepBusy(ctx, url)
	}
	return nil
}

func (t *tour) split(ctx context.Context) {
	const n = 1000
	got := t.show(ctx, "connections to "+dbAddress, order{Times: n})
	t.check(near(got.Answers["v1"], n, 0.8) && got.Answers["v1"]+got.Answers["v2"] == n, "the rule says 80%% v1 and 20%% v2")
	t.check(got.Direct == n, "%d went straight to the backend, with no proxy between", got.Direct)
}

func (t *tour) header(ctx context.Context) {
	const n = 50
	plain := t.show(ctx, "requests to "+webAddress, order{Times: n, Path: "/"})
	canary := t.show(ctx, `requests with "x-canary: yes"`, order{Times: n, Path: "/", Header: http.Header{"X-Canary": {"yes"}}})
	t.check(plain.Answers["v1"] == n && canary.Answers["v2"] == n, "only the header leads to v2")
}

func (t *tour) retry(ctx context.Context) {
	const n = 20
	got := t.show(ctx, "requests for /flaky", order{Times: n, Path: "/flaky"})
	failures := t.failures.Load()
	t.check(failures == n && got.Answers["v1"] == n, "the backend sent %d 503s, and the client saw %d", failures, got.Answers["503"])
}

func (t *tour) fault(ctx context.Context) {
	const n = 500
	before := t.requests.Load()
	got := t.show(ctx, "requests for /chaos", order{Times: n, Path: "/chaos"})
	reached := int(t.requests.Load() - before)
	t.check(near(got.Answers["500"], n, 0.3) && reached == n-got.Answers["500"], "the rule aborts 30%% with a 500; %d reached the backend", reached)
}

func (t *tour) change(ctx context.Context) {
	const n = 1000
	fmt.Fprintln(t.out, "   db.yaml is saved with the weights 0 and 100")
	if t.err = t.edit("db.yaml", "weight: 80", "weight: 0", "weight: 20", "weight: 100"); t.err != nil {
		return
	}
	// By the old weights, 20 connections in a row to v2 would be one chance in 10^14.
	for start, probe := time.Now(), (tally{}); t.err == nil && probe.Answers["v2"] < 20 && time.Since(start) < patience; {
		probe, t.err = t.send(ctx, order{Times: 20})
	}
	got := t.show(ctx, "connections to "+dbAddress, order{Times: n})
	t.check(got.Answers["v2"] == n, "the new rule holds, and nothing was restarted")
}

// show sends an order, and draws a bar for each kind of answer.
func (t *tour) show(ctx context.Context, what string, o order) (got tally) {
	if t.err == nil {
		got, t.err = t.send(ctx, o)
	}
	if t.err != nil {
		return got
	}
	fmt.Fprintf(t.out, "   %d %s\n", o.Times, what)
	for _, answer := range slices.Sorted(maps.Keys(got.Answers)) {
		share := float64(got.Answers[answer]) / float64(o.Times)
		fmt.Fprintf(t.out, "   %5s %s %5.1f%% %5d\n", answer, t.paint.Bar(share, 40), 100*share, got.Answers[answer])
	}
	return got
}

func (t *tour) check(holds bool, format string, args ...any) {
	if t.err != nil {
		return
	}
	mark := t.paint.Good("ok")
	if !holds {
		mark = t.paint.Bad("WRONG")
		t.wrong++
	}
	fmt.Fprintf(t.out, "   %s: %s\n", mark, fmt.Sprintf(format, args...))
}

// near reports whether a count of n draws is within five standard deviations of a share.
func near(count, n int, share float64) bool {
	return math.Abs(float64(count)-float64(n)*share) <= 5*math.Sqrt(float64(n)*share*(1-share))
}
