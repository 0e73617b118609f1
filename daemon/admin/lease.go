package admin

import (
	"fmt"
	"time"
)

// Lease is how long the kernel steers a cluster's Services unless a daemon renews it.
type Lease struct {
	// Term is the setting, such as "5m0s".
	Term    string    `json:"term"`
	Expires time.Time `json:"expires"`
	Expired bool      `json:"expired"`
	// Unsteered counts the connects and datagrams that were left alone because it had run out, under earlier daemons too.
	Unsteered uint64 `json:"unsteered"`
}

// String completes a sentence that begins "the lease".
func (l *Lease) String() string {
	span := time.Until(l.Expires).Abs().Round(time.Second)
	text := fmt.Sprintf("runs out in %v, unless it is renewed", span)
	if l.Expired {
		text = fmt.Sprintf("ran out %v ago, so the kernel leaves the cluster's Services to kube-proxy, but for what must be encrypted or refused", span)
	}
	if l.Unsteered > 0 {
		text += fmt.Sprintf("; connects and datagrams left alone so far: %d", l.Unsteered)
	}
	return text
}
