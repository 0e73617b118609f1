package istio

import (
	"slices"
	"strconv"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// grpcCodes spells the gRPC statuses: entry i is code i.
var grpcCodes = []string{
	"OK", "CANCELLED", "UNKNOWN", "INVALID_ARGUMENT", "DEADLINE_EXCEEDED", "NOT_FOUND", "ALREADY_EXISTS", "PERMISSION_DENIED",
	"RESOURCE_EXHAUSTED", "FAILED_PRECONDITION", "ABORTED", "OUT_OF_RANGE", "UNIMPLEMENTED", "INTERNAL", "UNAVAILABLE",
	"DATA_LOSS", "UNAUTHENTICATED",
}

// ReadRetry reads an HTTPRetry: a rule's retries, or the default policy. It returns nil if there is none.
func ReadRetry(o *doc.Object) *model.Retry {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	retry := builtInRetry()
	attempts := o.Get("attempts")
	retry.Attempts = count(attempts)
	retry.PerTryTimeout, retry.Backoff = duration(o.Get("perTryTimeout")), duration(o.Get("backoff"))
	ignorePrevious := o.Get("retryIgnorePreviousHosts")
	retry.AvoidTried, retry.KeepAffinity = ignorePrevious.BoolOr(true), !ignorePrevious.Exists()
	retry.OtherPriorities = o.Get("retryRemoteLocalities").Bool()
	if v := o.Get("retryOn"); v.Text() != "" {
		retry.On, retry.Statuses = readRetryOn(v)
		retry.StatusesIfIdempotent = false
	}
	if retry.Attempts > 0 {
		return &retry
	}
	switch isSet := func(n *doc.Node) bool { return n.Kind != doc.Null && n != attempts.Node() }; {
	case !slices.ContainsFunc(o.Node().Children, isSet):
	case attempts.Exists():
		attempts.Errorf("with no attempts nothing is retried, so the other fields of retries cannot be set; raise attempts or remove them")
	default:
		attempts.Warnf("without attempts nothing is retried and the other fields have no effect; add it")
	}
	return &model.Retry{}
}

func readRetryOn(v doc.Value) (on model.RetryOn, statuses []int) {
	for word := range strings.SplitSeq(v.Text(), ",") {
		word = strings.TrimSpace(word)
		condition, known := model.ParseRetryOn(word)
		switch status, _ := strconv.Atoi(word); {
		case known:
			on |= condition
		case 100 <= status && status <= 599:
			statuses = append(statuses, status)
		case word == "" || word == "retriable-status-codes": // Listed statuses are retried with or without it.
		case word == "retriable-headers" || word == "http3-post-connect-failure":
			v.Warnf("%s is not supported and has no effect", word)
		default:
			hint := doc.Suggest(word, model.RetryOnWords())
			if hint == "" {
				hint = "; use a status code or one of " + strings.Join(model.RetryOnWords(), ", ")
			}
			v.Errorf("%s is not a condition for a retry%s", doc.Quote(word), hint)
		}
	}
	return on, statuses
}

func (r *reader) fault(o *doc.Object) *model.Fault {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	fault := &model.Fault{}
	delay, abort := o.Get("delay").Object(), o.Get("abort").Object()
	if !delay.Exists() && !abort.Exists() {
		o.Errorf("a fault needs delay or abort; add one or remove the fault")
	}
	switch which, v := readkit.ExactlyOne(delay, "fixedDelay", "exponentialDelay"); which {
	case "fixedDelay":
		fault.Delay = duration(v)
	case "exponentialDelay":
		v.Errorf("exponentialDelay is not supported, here or in Istio; use fixedDelay")
	}
	switch which, v := readkit.ExactlyOne(abort, "httpStatus", "grpcStatus", "http2Error"); which {
	case "httpStatus":
		fault.AbortStatus = int(v.Int(200, 599))
	case "grpcStatus":
		fault.AbortGRPC, fault.AbortStatus = true, slices.Index(grpcCodes, v.Text())
		if fault.AbortStatus < 0 {
			v.Errorf("%s is not the name of a gRPC status in capitals, such as UNAVAILABLE%s", doc.Quote(v.Text()), doc.Suggest(v.Text(), grpcCodes))
		}
	case "http2Error":
		v.Errorf("http2Error is not supported, here or in Istio; use httpStatus or grpcStatus")
	}
	fault.DelayChance, fault.AbortChance = r.faultChance(delay), r.faultChance(abort)
	delay.Done()
	abort.Done()
	return fault
}

func (r *reader) faultChance(o *doc.Object) model.Chance {
	whole, fraction := o.Get("percent"), o.Get("percentage")
	chance := model.Chance{Percent: float64(whole.Int(0, 100))}
	switch {
	case fraction.Exists():
		chance.Percent = percent(fraction)
	case whole.Exists() || !o.Exists():
	case r.draft:
		chance.Percent = 100
	case r.undecided:
		r.draftDiffers(o.Value, "with no percentage this hits no request", "it hits all")
	default:
		o.Warnf("with no percentage this hits no request; add percentage: {value: 100} to hit all")
	}
	return chance
}
