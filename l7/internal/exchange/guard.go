package exchange

import (
	"cmp"
	"context"
	"net/http"
	"strconv"

	"shunt/config/plan"
	"shunt/l7/internal/access"
	"shunt/l7/internal/token"
	"shunt/l7/route"
)

// GuardOf returns nil if no policy has a say about the requests for a table, which may be nil.
func GuardOf(server *plan.HTTPServer, table *plan.RouteTable) *plan.Guard {
	if table != nil && table.Guard != nil {
		return table.Guard
	}
	return server.Guard
}

func (x *exchange) accessFacts(req *route.Request) access.Facts {
	c := x.conn
	return access.Facts{
		Peer: c.Identity, Source: cmp.Or(*c.Peer, c.Facts.Source).Addr(), Client: req.Source.Addr(), Destination: c.Facts.Destination.Addr(),
		ServerName: c.Facts.SNI, Request: req,
	}
}

func (x *exchange) consult(ctx context.Context, guard *plan.Guard, tokens *token.Verifier) {
	x.ruling = access.Judge(ctx, guard, tokens, x.accessFacts(&x.request.Request))
}

// keepAdmission has an upgrade judged again whenever the policies change. It reports false if they have, and deny it.
func (x *exchange) keepAdmission() bool {
	asked := *x.request
	asked.Detach()
	if x.conn.Carrier.Upgrading(x.accessFacts(&asked.Request)) {
		return true
	}
	x.ruling = x.conn.Carrier.Revocation()
	return x.obey()
}

// admit reports whether the request goes on. Its path has been cleaned.
func (x *exchange) admit() bool {
	guard := GuardOf(x.site.Server, x.table)
	if guard == nil {
		return true
	}
	x.consult(x.conn.Context, guard, &x.conn.Engine.Tokens)
	return x.obey()
}

// obey reports whether the ruling lets the request go on, and otherwise answers it.
func (x *exchange) obey() bool {
	if x.conn.Engine.Tally.Count(&x.ruling); !x.ruling.Refused() {
		return true
	}
	status, body := x.ruling.Answer()
	if x.response.Reset(status); status == http.StatusUnauthorized {
		challenge := "Bearer realm=" + strconv.Quote(x.request.Scheme+"://"+x.authority)
		if x.ruling.Tokens.Failure != token.Missing {
			challenge += `, error="invalid_token"`
		}
		x.response.Fields.Add("www-authenticate", challenge)
	}
	if why := reason(x.ruling.Reason()); x.grpc {
		x.answerGRPC(why, grpcCode(status), body)
	} else {
		x.answer(why, []byte(body))
	}
	return false
}

// preview returns what the policies would make of the request, or nil if none has a say or it is malformed.
func (x *exchange) preview(server *plan.HTTPServer) *access.Ruling {
	guard := GuardOf(server, x.table)
	target, err := route.Clean(&server.Options, x.request.Target)
	if guard == nil || err != nil {
		return nil
	}
	x.request.Target = target
	x.consult(context.Background(), guard, &token.Verifier{Offline: true})
	return &x.ruling
}
