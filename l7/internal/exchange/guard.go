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

// guardOf returns nil if no policy has a say about the request.
func (x *exchange) guardOf(server *plan.HTTPServer) *plan.Guard {
	if x.table != nil && x.table.Guard != nil {
		return x.table.Guard
	}
	return server.Guard
}

func (x *exchange) consult(ctx context.Context, guard *plan.Guard, tokens *token.Verifier) {
	req, c := &x.request.Request, x.conn
	x.ruling = access.Judge(ctx, guard, tokens, access.Facts{
		Peer: c.Identity, Source: cmp.Or(c.Peer, c.Source).Addr(), Client: req.Source.Addr(), Destination: c.Destination.Addr(),
		ServerName: c.ServerName, Request: req,
	})
}

// admit reports whether the request goes on. Its path has been cleaned.
func (x *exchange) admit() bool {
	guard := x.guardOf(x.site.Server)
	if guard == nil {
		return true
	}
	engine := x.conn.Engine
	x.consult(x.conn.Context, guard, &engine.Tokens)
	if engine.Tally.Count(&x.ruling); !x.ruling.Refused() {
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
	guard := x.guardOf(server)
	target, err := route.Clean(&server.Options, x.request.Target)
	if guard == nil || err != nil {
		return nil
	}
	x.request.Target = target
	x.consult(context.Background(), guard, &token.Verifier{Offline: true})
	return &x.ruling
}
