package inspect

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

func describeBucket(b model.TokenBucket) string {
	return fmt.Sprintf("%d at once and %d more in each %v", b.Max, b.Fill, b.Interval)
}

func (e *explanation) localLimits(limits []*model.LocalLimit) {
	for _, limit := range limits {
		var buckets []string
		if limit.Bucket != nil {
			buckets = append(buckets, describeBucket(*limit.Bucket))
		}
		if len(limit.Descriptors) > 0 {
			buckets = append(buckets, "what the buckets of its descriptors have")
		}
		if len(buckets) == 0 {
			continue
		}
		if limit.PerConnection {
			buckets = append(buckets, "on each connection")
		}
		e.Notes = append(e.Notes, fmt.Sprintf("the local limit at %s counts %s and admits %s; beyond that, %s get %d",
			limit.Origin, e.chance(limit.Enabled), strings.Join(buckets, ", "), e.chance(limit.Enforced), cmp.Or(limit.Status, http.StatusTooManyRequests)))
	}
}

func (e *explanation) connectionRate(server *plan.Server) {
	if rate := server.ConnectionRate; rate != nil {
		e.Notes = append(e.Notes, "new connections are limited to "+describeBucket(rate.Bucket)+", and the rest are reset")
	}
}
