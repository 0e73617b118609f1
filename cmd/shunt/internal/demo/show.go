package demo

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"
)

// keepBusy sends steady traffic as a few workloads, until the context ends.
func (t *tour) keepBusy(ctx context.Context, url string) error {
	if err := t.edit("db.yaml", "weight: 100", "weight: 20", "weight: 0", "weight: 80"); err != nil {
		return err
	}
	canary := http.Header{"X-Canary": {"yes"}}
	orders := []order{
		{Namespace: "shop", App: "billing", PerSecond: 25},
		{Namespace: "shop", App: "checkout", PerSecond: 50},
		{Namespace: "qa", App: "tester", PerSecond: 5, Path: "/", Header: canary},
		{Namespace: "qa", App: "tester", PerSecond: 8, Path: "/flaky"},
		{Namespace: "shop", App: "frontend", PerSecond: 12, Path: "/chaos"},
		{Namespace: "shop", App: "frontend", PerSecond: 60, Path: "/"},
	}
	var clients sync.WaitGroup
	defer clients.Wait()
	running, stop := context.WithCancel(ctx)
	defer stop()
	ended := make(chan error, len(orders))
	for _, o := range orders {
		clients.Go(func() {
			_, err := t.send(running, o)
			ended <- err
		})
	}
	fmt.Fprintf(t.out, "\nThe traffic goes on, with db at 80 and 20 again. Watch it here:\n\n    %s\n\n", t.paint.Bold(url))
	fmt.Fprintf(t.out, "Edit a rule in %s, and the page follows. Ctrl-C stops.\n", t.rules)
	err := <-ended
	// A Ctrl-C reaches the clients too, and perhaps first.
	select {
	case <-ctx.Done():
		return nil
	case <-time.After(time.Second):
		return errors.Join(errors.New("a client has ended"), err)
	}
}

// repeat carries out an order at its rate. Failures are for the page to show, since the user may have changed the rules.
func repeat(ctx context.Context, o order, send func(context.Context, order) error) {
	ticker := time.NewTicker(time.Second / time.Duration(o.PerSecond))
	defer ticker.Stop()
	for ctx.Err() == nil {
		<-ticker.C
		_ = send(ctx, o)
	}
}
