package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
)

// Probe steers one connection in the kernel and one request through the proxy, isolated as the tour is.
// Its cgroup is made in the root of a cgroup2 tree.
func Probe(ctx context.Context, root string) error {
	return isolate(ctx, stageProbe, root, io.Discard)
}

func runProbe(ctx context.Context, dir string) (err error) {
	var s stage
	if err := s.startBackends(); err != nil {
		return fmt.Errorf("start the backends: %w", err)
	}
	stop, err := s.startDaemon(ctx, dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()
	if got, err := s.send(ctx, order{Times: 1}); err != nil {
		return fmt.Errorf("the kernel did not steer a connection: %w", err)
	} else if got.Direct != 1 {
		return errors.New("a connection that the kernel steers did not go straight to its backend")
	}
	if got, err := s.send(ctx, order{Times: 1, Path: "/"}); err != nil {
		return fmt.Errorf("a request did not pass the proxy: %w", err)
	} else if got.Answers["v1"] != 1 {
		return fmt.Errorf("a request through the proxy got the wrong answer: %v", got.Answers)
	}
	return nil
}
