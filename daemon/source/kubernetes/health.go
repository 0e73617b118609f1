package kubernetes

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
)

// errOverdue is a watch that has outlasted the time that it was asked for.
var errOverdue = errors.New("the API server does not answer in time")

// Health implements source.Monitor.
func (s *Source) Health() source.Health {
	health := s.troubles.Health()
	var limits []string
	if s.polling.Load() {
		limits = append(limits, "it may not watch customresourcedefinitions.apiextensions.k8s.io, so it polls for new CRDs; "+
			"upgrade the chart, or let its ClusterRole list and watch them")
	}
	if refused := s.refusals.String(); refused != "" {
		limits = append(limits, refused)
	}
	health.Limited, health.Writer, health.Unwritten = strings.Join(limits, "; "), s.writer.leading.Load(), s.writer.troubles.Health().Reason
	return health
}

// note records how a part's last request went, unless that was only called off.
func (s *Source) note(ctx context.Context, part, action string, err error) {
	if ctx.Err() == nil {
		track(s.troubles, part, action, err)
	}
}

func track(troubles *stale.Tracker, part, action string, err error) {
	cause := source.Unreachable
	if apierrors.IsForbidden(err) || apierrors.IsUnauthorized(err) {
		cause = source.Denied
	}
	if outer, ok := errors.AsType[*url.Error](err); ok {
		err = outer.Err
	}
	if err == nil {
		troubles.Clear(part)
	} else {
		troubles.Set(part, cause, fmt.Errorf("%s: %w", action, err))
	}
}

// notePulse ends the quiet requests when the short watch is overdue, since they are likely to have gone the
// same way. It does so again once that watch is back, for those that were made in between.
func (s *Source) notePulse(err error) {
	overdue := errors.Is(err, errOverdue)
	if overdue && !s.hung || err == nil && s.hung {
		s.hung = overdue
		s.silence.hurry(s.pace.answer)
	}
}
