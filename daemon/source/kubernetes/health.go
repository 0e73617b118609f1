package kubernetes

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/daemon/source"
)

// serverPart is the part in trouble when discovery fails. Each watcher has parts of its own.
const serverPart = "server"

// Health implements source.Monitor.
func (s *Source) Health() source.Health { return s.troubles.Health() }

// note records how a part's last request went, unless that was only called off.
func (s *Source) note(ctx context.Context, part, action string, err error) {
	if ctx.Err() != nil {
		return
	}
	cause := source.Unreachable
	if apierrors.IsForbidden(err) || apierrors.IsUnauthorized(err) {
		cause = source.Denied
	}
	if outer, ok := errors.AsType[*url.Error](err); ok {
		err = outer.Err
	}
	if err == nil {
		s.troubles.Clear(part)
	} else {
		s.troubles.Set(part, cause, fmt.Errorf("%s: %w", action, err))
	}
}

// survey is discover that also finds out what the watches cannot tell by themselves.
func (s *Source) survey(ctx context.Context, watched map[string]*watcher) ([]resource, error) {
	served, err := s.discover(ctx)
	if s.note(ctx, serverPart, "ask the API server", err); err != nil {
		s.hung = s.hung || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, errSilent)
		return nil, err
	}
	if s.hung {
		// The watches' connections are likely to have gone the same way.
		s.hung = false
		s.silence.cutAll()
	}
	s.checkAccess(ctx, slices.Collect(maps.Values(watched)))
	return served, nil
}

// checkAccess tries to open a watch, since the API server lets those that are open run on for minutes after
// their permission is gone. It tries one resource, and all of them if that one is refused or any was before.
func (s *Source) checkAccess(ctx context.Context, all []*watcher) {
	if len(all) == 0 {
		return
	}
	if !slices.ContainsFunc(all, func(w *watcher) bool { return w.refused }) {
		one := all[rand.N(len(all))]
		if one.checkAccess(ctx); !one.refused {
			return
		}
	}
	for _, w := range all {
		w.checkAccess(ctx)
	}
}

func (w *watcher) checkAccess(ctx context.Context) {
	version := w.controller.LastSyncResourceVersion()
	if version == "" {
		return // It has not been listed, and says why.
	}
	briefly, cancel := context.WithTimeout(ctx, w.source.pace.answer)
	defer cancel()
	opened, err := w.client.Watch(briefly, metav1.ListOptions{ResourceVersion: version, FieldSelector: w.fields})
	if err == nil {
		opened.Stop()
	} else if !apierrors.IsForbidden(err) {
		return
	}
	w.refused = err != nil
	w.source.note(ctx, w.accessPart(), "watch "+w.GroupResource().String(), err)
}

func (w *watcher) accessPart() string { return w.key() + " access" }
