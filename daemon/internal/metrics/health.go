package metrics

import (
	"shunt/config/model"
	"shunt/daemon/admin"
)

var (
	checks           = define("health_checks_total", "Active health checks that have ended.", "result")
	checkedEndpoints = define("checked_endpoints", "Endpoints of the destinations that have health checks.", "state")
	unhealthySince   = define("endpoint_unhealthy_since_timestamp_seconds", "When its health checks took an endpoint out. It is there only while they keep it out.", "destination", "endpoint", "cause")
)

func collectChecks(out sink, c *admin.Checks) {
	if c == nil {
		return
	}
	put(out, checks, c.Passed, "passed")
	put(out, checks, c.Failed, "failed")
	put(out, checkedEndpoints, c.Endpoints[admin.Unchecked], admin.Unchecked)
	for fitness := range model.Unhealthy + 1 {
		put(out, checkedEndpoints, c.Endpoints[fitness.String()], fitness.String())
	}
	for _, e := range c.Failing {
		put(out, unhealthySince, e.Since.Unix(), e.Destination, e.Address, e.Cause)
	}
}
