package inspect

import (
	"fmt"
	"strconv"
	"strings"

	"shunt/config/model"
	"shunt/l7/accesslog"
)

// Filter selects flows. Each field that is set must hold.
type Filter struct {
	// Service and Destination are parts of a name, and Path is a prefix.
	Service, Destination, Route, Path string
	Caller                            model.Source
	// Status is three digits, of which the last may be x, as in 5xx.
	Status string
	Plane  Plane
	Errors bool
	// Handovers includes the kernel's verdicts that only send a connection to the proxy.
	Handovers bool
	// PerSecond, unless it is 0, is the most flows that a daemon sends in a second. It counts the rest as lost.
	PerSecond uint64 `json:",omitempty"`
}

// CheckStatus returns an error unless the Status is empty or well formed.
func (f *Filter) CheckStatus() error {
	digits := strings.TrimRight(f.Status, "x")
	if f.Status == "" || len(f.Status) == 3 && digits >= "1" && digits < "6" && strings.Trim(digits, "0123456789") == "" {
		return nil
	}
	return fmt.Errorf("status %q: want a status such as 503, or a class such as 5xx", f.Status)
}

// Admits reports whether the flow is wanted.
func (f *Filter) Admits(r *accesslog.Record) bool {
	return (f.Handovers || r.Verdict != "proxied") &&
		(f.Plane == "" || (f.Plane == Kernel) == (r.Verdict != "")) &&
		(strings.Contains(r.Service, f.Service) || strings.Contains(r.Host, f.Service)) &&
		strings.Contains(r.Destination, f.Destination) && strings.HasPrefix(r.Path, f.Path) &&
		(f.Route == "" || f.Route == r.Route) && f.Caller.Admits(r.Caller) &&
		(f.Status == "" || strings.HasPrefix(strconv.Itoa(r.Status), strings.TrimRight(f.Status, "x"))) &&
		(!f.Errors || FlowFailed(r))
}

// FlowFailed reports whether a flow was refused or ended badly.
func FlowFailed(r *accesslog.Record) bool { return Refusal(r.Verdict) || Failed(r.Status, r.Reason) }

// Refusal reports whether a verdict of the kernel fails the connect.
func Refusal(verdict string) bool { return verdict == "refused" || verdict == "overflow" }
