package exchange

import (
	"cmp"
	"net/http"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/l7/internal/access"
	"shunt/l7/internal/message"
	"shunt/l7/route"
)

// Preview is what would become of a request.
type Preview struct {
	route.Explanation
	// Request is as the rules see it, with the headers that the proxy adds first.
	Request route.Request
	// These are as the request's own headers leave them.
	Timeout, TryTimeout time.Duration
	Retry               model.Retry
	// Ruling is nil if no policy has a say about the request here.
	Ruling *access.Ruling
}

// Explain takes a request through the steps of an exchange that do no I/O.
// The Scheme https says that the proxy has terminated TLS.
func Explain(server *plan.HTTPServer, runtime map[string]int64, req route.Request, fields route.Fields) Preview {
	x := new(exchange)
	x.conn = &Conn{
		Facts: &plan.Connection{Caller: req.Caller, Source: req.Source, Destination: req.Destination, SNI: req.ServerName},
		Peer:  new(cmp.Or(req.Peer, req.Source)), Secure: req.Scheme == "https",
	}
	x.request = &message.Request{Request: req, Fields: message.CloneHeader(fields), Upgrade: message.Get(fields, "upgrade")}
	x.request.Header, x.request.Scheme = &x.request.Fields, ""
	x.identify(server)
	ruling := x.preview(server)
	if ruling != nil && ruling.Refused() {
		status, _ := ruling.Answer()
		return Preview{Explanation: route.Explanation{Table: x.table, Status: status, Reason: ruling.Why()}, Request: x.request.Request, Ruling: ruling}
	}

	// Trust is settled now, and the headers that it was judged by have changed.
	settled := *server
	settled.Options.Edge, settled.Options.AllowInternal = false, x.internal
	p := Preview{Explanation: route.Explain(&settled, runtime, x.request.Request), Request: x.request.Request, Ruling: ruling}
	if req.Method == http.MethodConnect {
		p.Explanation = route.Explanation{Status: refusals[noRoute].status, Reason: "no route takes CONNECT"}
	}
	if p.Route == nil || p.Status != 0 {
		return p
	}
	switch rule, upgrading := p.Route.Rule, x.request.Upgrade != ""; {
	case upgrading && rule.ForbidsUpgrade(x.request.Upgrade):
		p.Status, p.Reason, p.Shares = refusals[upgradeForbidden].status, "the route allows no upgrade", nil
	case !upgrading && rule.Upgrade == model.UpgradeRequired:
		p.Status, p.Reason, p.Shares = refusals[upgradeRequired].status, "the route takes only upgrades", nil
	default:
		x.choosePolicy(rule)
		p.Timeout, p.TryTimeout, p.Retry = x.policy.timeout, x.policy.tryTimeout, x.policy.retry
	}
	return p
}
