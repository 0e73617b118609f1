package routerule

import (
	"math"
	"strconv"
	"strings"
	"time"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

var (
	// Istio's schema has these fields, and Istio never acted on them.
	customPolicy   = readkit.Ignored{"custom": "Istio never acted on it either"}
	overrideHeader = readkit.Ignored{"overrideHeaderName": "Istio never acted on it either"}
)

// simplePolicy returns the one form of a policy that is implemented.
func simplePolicy(v *doc.Object, name string) *doc.Object {
	defer v.Done()
	if readkit.Ignore(v, customPolicy); v.Has("custom") {
		return v.Get(name).Object()
	}
	return v.Require(name).Object()
}

func readTimeout(v *doc.Object) time.Duration {
	simple := simplePolicy(v, "simpleTimeout")
	defer simple.Done()
	readkit.Ignore(simple, overrideHeader)
	return readDuration(simple.Require("timeout"), readkit.Timeout)
}

func readRetries(v *doc.Object) model.Retry {
	simple := simplePolicy(v, "simpleRetry")
	defer simple.Done()
	readkit.Ignore(simple, overrideHeader)
	retry := model.Retry{
		Attempts: uint32(simple.Require("attempts").Int(0, math.MaxInt32)), PerTryTimeout: readDuration(simple.Get("perTryTimeout"), 0),
		On: model.Retry5xx | model.RetryConnectFailure | model.RetryRefusedStream, SteepBackoff: true,
	}
	if retry.Attempts == 0 {
		return model.Retry{}
	}
	return retry
}

func readFault(v *doc.Object) []model.Fault {
	if !v.Exists() {
		return nil
	}
	defer v.Done()
	var f model.Fault
	if delay := v.Get("delay").Object(); delay.Exists() {
		refuse(delay, "exponentialDelay", "use fixedDelay")
		f.Delay, f.DelayChance = readDuration(delay.Require("fixedDelay"), 0), readPercent(delay)
		readkit.Ignore(delay, overrideHeader)
		delay.Done()
	}
	if abort := v.Get("abort").Object(); abort.Exists() {
		refuse(abort, "grpcStatus", "use httpStatus")
		refuse(abort, "http2Error", "use httpStatus")
		f.AbortStatus, f.AbortChance = int(abort.Require("httpStatus").Int(200, 599)), readPercent(abort)
		readkit.Ignore(abort, overrideHeader)
		abort.Done()
	}
	if !v.Get("delay").Exists() && !v.Get("abort").Exists() {
		v.Errorf("a fault needs delay, abort or both")
	}
	return []model.Fault{f}
}

func readPercent(fault *doc.Object) model.Chance {
	if percent := fault.Get("percent"); percent.Exists() {
		return model.Chance{Percent: percent.Float(0, 100)}
	}
	return model.Chance{Percent: 100}
}

func readCORS(v *doc.Object) *model.CORS {
	defer v.Done()
	joined := func(name string) string {
		var values []string
		for _, item := range v.Get(name).List() {
			values = append(values, readkit.HeaderValue(item))
		}
		return strings.Join(values, ",")
	}
	cors := &model.CORS{
		Origins: readkit.Origins(v.Get("allowOrigin")), Credentials: v.Get("allowCredentials").Bool(),
		Methods: joined("allowMethods"), Headers: joined("allowHeaders"), Expose: joined("exposeHeaders"),
	}
	if age := v.Get("maxAge").Duration(); v.Get("maxAge").Exists() {
		if age%time.Second != 0 {
			v.Get("maxAge").Errorf("%s is not a whole number of seconds", age)
		}
		cors.MaxAge = strconv.FormatInt(int64(age/time.Second), 10)
	}
	if len(cors.Origins) == 0 {
		if v.Exists() {
			v.Warnf("this allows no origin, so it has no effect; set allowOrigin")
		}
		return nil
	}
	return cors
}
