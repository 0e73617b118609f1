package envoyv3

import (
	"math"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

func readRetry(o *doc.Object) *model.Retry {
	defer o.Done()
	if !o.Exists() {
		return nil
	}
	inert(o, notBuilt, "per_try_idle_timeout retry_options_predicates rate_limited_retry_back_off retriable_headers refresh_cluster_on_retry")
	o.Ignore("host_selection_retry_max_attempts") // An endpoint that has not been tried is looked for in any case.
	retry := &model.Retry{
		Attempts: count(o.Get("num_retries"), 1, 0, math.MaxInt32), PerTryTimeout: o.Get("per_try_timeout").Duration(), SteepBackoff: true,
		OnlyIf: each(o.Get("retriable_request_headers"), readHeaderMatch),
	}
	readConditions(o, retry)

	backoff := o.Get("retry_back_off").Object()
	defer backoff.Done()
	retry.Backoff, retry.MaxBackoff = positive(backoff.Require("base_interval"), 0), positive(backoff.Get("max_interval"), 0)
	if retry.MaxBackoff > 0 && retry.MaxBackoff < retry.Backoff {
		backoff.Get("max_interval").Errorf("this is below base_interval; raise it")
	}
	for predicate := range objects(o.Get("retry_host_predicate")) {
		retry.AvoidTried = isRetryPlugin(predicate, "retry.host", "previous_hosts") || retry.AvoidTried
	}
	if priority := o.Get("retry_priority").Object(); priority.Exists() {
		retry.OtherPriorities = isRetryPlugin(priority, "retry.priority", "previous_priorities")
		priority.Done()
	}
	return retry
}

func readConditions(o *doc.Object, retry *model.Retry) {
	words, codes := o.Get("retry_on"), o.Get("retriable_status_codes")
	statuses := each(codes, func(v doc.Value) int { return int(v.Int(100, 599)) })
	for word := range strings.SplitSeq(words.Text(), ",") {
		word = strings.TrimSpace(word)
		switch condition, known := model.ParseRetryOn(word); {
		case known:
			retry.On |= condition
		case word == "retriable-status-codes":
			retry.Statuses = statuses
		case word != "":
			words.Warnf("shunt does not retry on %s%s", doc.Quote(word), doc.Suggest(word, append(model.RetryOnWords(), "retriable-status-codes")))
		}
	}
	if len(statuses) > len(retry.Statuses) {
		codes.Warnf("as in Envoy, these have no effect unless retry_on has retriable-status-codes; add it")
	}
}

// isRetryPlugin reports whether it is the one that shunt has, and warns of any other.
func isRetryPlugin(o *doc.Object, family, kind string) bool {
	e := readExtension(o, family)
	if e.kind != kind {
		o.Warnf("%s has no effect: shunt has only %s", e.title(), kind)
		return false
	}
	if field := e.config.Get("update_frequency"); kind == "previous_priorities" && countOr(field, 1) != 1 {
		field.Warnf("%s counts as 1: each retry moves on to the next priority", field.Key())
	}
	e.config.Done()
	return true
}
