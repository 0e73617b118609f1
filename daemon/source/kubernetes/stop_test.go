package kubernetes

import (
	"context"
	"log/slog"
	"strings"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/daemon/source"
	"shunt/internal/apisim"
)

func TestAStopIsNoRecovery(t *testing.T) {
	api := apisim.Start(apisim.Options{})
	t.Cleanup(api.Close)
	api.Gate(func(*apisim.Request) error { return apierrors.NewUnauthorized("who are you") })
	r := newRunning(t, api.Kubeconfig())
	var log strings.Builder
	r.troubles.Log = slog.New(slog.NewTextHandler(&log, nil))
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	done := make(chan error, 1)
	go func() { done <- r.Run(ctx, r.take) }()
	r.untilStale(source.Denied, "who are you")

	stop()
	equal(t, "the error", <-done, nil)
	equal(t, "the trouble", r.Health().Cause, source.Denied)
	if strings.Contains(log.String(), r.troubles.Regained) {
		t.Errorf("the log is %s", &log)
	}
}
