// Package ratelimit decides whether a request is over its route's rate limits.
//
// It makes descriptors of the request and asks a limiter about them: the
// embedded one, which counts as Envoy's ratelimit service does, or an external
// one over Envoy's v3 rate limit API.
package ratelimit

import (
	"cmp"
	"log/slog"
	"time"

	"shunt/config/model"
	"shunt/l7/route"
)

// Options configure a Limiter.
type Options struct {
	// Service is the host:port of an external limiter, for stages that name
	// none. Empty means the embedded one.
	Service string
	Log     *slog.Logger
}

// Limiter enforces rate limits. It is safe for concurrent use.
type Limiter struct {
	service  string
	embedded *embedded
	external *external
}

// New returns a Limiter with no domains. It connects to nothing until a request needs it to.
func New(opts Options) *Limiter {
	return &Limiter{
		service:  opts.Service,
		embedded: newEmbedded(time.Now),
		external: newExternal(cmp.Or(opts.Log, slog.Default())),
	}
}

// SetDomains replaces the limits of the embedded limiter. A descriptor keeps
// its count unless its unit changes.
func (l *Limiter) SetDomains(domains []*model.RateLimitDomain) { l.embedded.set(domains) }

// Verdict is what the stages make of a request.
type Verdict uint8

// The verdicts on a request.
const (
	Within Verdict = iota
	Over
	// Failed is that of a stage that denies what its service gives no verdict on.
	Failed
)

// Over reports whether Judge turns a request away.
func (l *Limiter) Over(options *model.HTTPOptions, rule *model.HTTPRoute, destination string, req *route.Request, internal bool, router *route.Router) bool {
	return l.Judge(options, rule, destination, req, internal, router) != Within
}

// Judge counts a request in each stage, in order, until one turns it away.
// The destination is the name of the service that it is routed to.
func (l *Limiter) Judge(options *model.HTTPOptions, rule *model.HTTPRoute, destination string, req *route.Request, internal bool, router *route.Router) Verdict {
	if len(rule.RateLimits) == 0 {
		return Within
	}
	from := subject{options: options, destination: destination, req: req}
	for i := range options.RateLimitStages {
		stage := &options.RateLimitStages[i]
		if internal && !stage.Internal || !internal && !stage.External {
			continue
		}
		if verdict := l.judgeInStage(stage, rule.RateLimits, from, router); verdict != Within {
			return verdict
		}
	}
	return Within
}

func (l *Limiter) judgeInStage(stage *model.RateLimitStage, limits []model.RateLimit, from subject, router *route.Router) (verdict Verdict) {
	service := cmp.Or(stage.Service, l.service)
	var room [8]entry
	var encoded []byte
	for i := range limits {
		if limits[i].Stage != stage.Stage || !router.Draw(limits[i].Enabled) {
			continue
		}
		switch descriptor := from.describe(room[:0], limits[i].Actions); {
		case len(descriptor) == 0:
		case service != "":
			encoded = appendDescriptor(encoded, descriptor)
		case l.embedded.hit(stage.Domain, descriptor):
			verdict = Over // The other descriptors are counted all the same.
		}
	}
	if encoded != nil {
		return l.external.judge(service, stage, encoded)
	}
	return verdict
}

// Failures counts the calls to external limiters that failed.
func (l *Limiter) Failures() uint64 { return l.external.failures.Load() }

// Close ends the calls and connections to external limiters.
func (l *Limiter) Close() { l.external.close() }
