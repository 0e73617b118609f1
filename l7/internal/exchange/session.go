package exchange

import (
	"time"

	"shunt/config/model"
	"shunt/l7/route"
)

// resumeSession takes the destination that has the endpoint of the request's session in place of the one that was drawn.
func (x *exchange) resumeSession(session *model.Session) {
	key := route.SessionKey(session, &x.request.Request, time.Now())
	if key == 0 {
		return
	}
	for _, target := range x.route.Targets {
		if cluster := x.site.Rules.Clusters.Get(target.Cluster); cluster != nil {
			if _, found := cluster.Resume(key); found {
				x.destination, x.session = target, key
				return
			}
		}
	}
}

// pick chooses the endpoint of a try. That of a session serves until a try there has failed.
func (x *exchange) pick() (ok bool) {
	if x.session != 0 && len(x.choice.Tried) == 0 {
		if x.endpoint, ok = x.leg.cluster.Resume(x.session); ok {
			return true
		}
	}
	x.endpoint, ok = x.leg.cluster.Pick(&x.choice)
	return ok
}

// keepSession begins a session with the endpoint that has answered, unless the client has one.
func (x *exchange) keepSession() {
	if x.route == nil || x.route.Rule.Session == nil {
		return
	}
	if key := x.leg.cluster.SessionKey(x.endpoint.Address); key != x.session {
		route.BeginSession(x.route.Rule.Session, key, time.Now(), x.conn.Secure, &x.response.Fields)
	}
}
