package route

import (
	"cmp"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
)

// Facts are the values of placeholders that a Request does not hold. Those left zero come out empty.
type Facts struct {
	Start    time.Time
	Upstream netip.AddrPort
	Status   int
}

// Respond runs the response header operations of a route and of its target, which may be zero.
func Respond(response Header, req *Request, route *plan.Route, target plan.Target, facts *Facts) {
	scope := scope{req: req, response: response, route: route, target: target, facts: facts}
	if target.Spec != nil {
		scope.apply(response, target.Spec.ResponseHeaders)
	}
	scope.apply(response, route.Rule.ResponseHeaders)
}

// ChangeRequest runs header operations that belong to no route.
func ChangeRequest(req *Request, ops []model.HeaderOp, facts *Facts) {
	(&scope{req: req, route: new(plan.Route), facts: facts}).apply(req.Header, ops)
}

// ChangeResponse is ChangeRequest for the answer.
func ChangeResponse(response Header, req *Request, ops []model.HeaderOp, facts *Facts) {
	(&scope{req: req, response: response, route: new(plan.Route), facts: facts}).apply(response, ops)
}

// scope is all that a placeholder can read.
type scope struct {
	req      *Request
	response Header // Nil while the request is being changed.
	route    *plan.Route
	target   plan.Target
	facts    *Facts
}

func (s *scope) apply(h Header, ops []model.HeaderOp) {
	for i := range ops {
		op := &ops[i]
		value := s.expand(op.Value)
		switch {
		case s.response == nil && (op.Name == "host" || op.Name == ":authority"):
			s.req.SetAuthority(value)
		case op.Name == "content-length" || op.Name == "transfer-encoding" || strings.HasPrefix(op.Name, ":"):
			// A rule must not make the head disagree with the body.
		case op.Action == model.RemoveHeader:
			h.Del(op.Name)
		case value == "":
		case op.Action == model.SetHeader:
			set(h, op.Name, value)
		case op.Action == model.AddHeader:
			h.Add(op.Name, value)
		default:
			if _, present := joined(h, op.Name); present == (op.Action == model.ReplaceHeader) {
				set(h, op.Name, value)
			}
		}
	}
}

func (s *scope) expand(template model.Template) string {
	switch len(template) {
	case 0:
		return ""
	case 1:
		return oneLine(s.value(&template[0]))
	}
	var text strings.Builder
	for i := range template {
		text.WriteString(s.value(&template[i]))
	}
	return oneLine(text.String())
}

var hostname = sync.OnceValue(func() string {
	name, _ := os.Hostname() // Unknown is empty.
	return name
})

func (s *scope) value(segment *model.Segment) string {
	switch segment.Variable {
	case model.Literal:
		return segment.Text
	case model.RequestHeader, model.ResponseHeader:
		value, present := s.header(segment.Variable, segment.Text)
		if !present && segment.Fallback != "" {
			value, _ = s.header(segment.Variable, segment.Fallback)
		}
		return value
	case model.RemoteAddress:
		return addressText(s.req.Source)
	case model.RemoteIP:
		return ipText(s.req.Source)
	case model.RemotePort:
		return numberText(int(s.req.Source.Port()))
	case model.PeerAddress:
		return addressText(cmp.Or(s.req.Peer, s.req.Source))
	case model.PeerIP:
		return ipText(cmp.Or(s.req.Peer, s.req.Source))
	case model.LocalAddress:
		return addressText(s.req.Destination)
	case model.LocalIP:
		return ipText(s.req.Destination)
	case model.LocalPort:
		return numberText(int(s.req.Destination.Port()))
	case model.UpstreamAddress:
		return addressText(s.facts.Upstream)
	case model.UpstreamCluster:
		return string(s.target.Cluster)
	case model.ProtocolName:
		return s.req.Protocol
	case model.ServerName:
		return s.req.ServerName
	case model.RouteName:
		return s.route.Name
	case model.ResponseCode:
		return numberText(s.facts.Status)
	case model.StartTime:
		if !s.facts.Start.IsZero() {
			return s.facts.Start.UTC().Format("2006-01-02T15:04:05.000Z")
		}
	case model.Hostname:
		return hostname()
	}
	return ""
}

func (s *scope) header(of model.Variable, name string) (string, bool) {
	switch {
	case of == model.RequestHeader:
		return s.req.Get(name)
	case s.response == nil:
		return "", false
	case name == ":status":
		return numberText(s.facts.Status), true
	}
	return joined(s.response, name)
}

func addressText(a netip.AddrPort) string {
	if !a.IsValid() {
		return ""
	}
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()).String()
}

func ipText(a netip.AddrPort) string {
	if !a.IsValid() {
		return ""
	}
	return a.Addr().Unmap().String()
}

func numberText(n int) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n)
}

// oneLine makes text a valid header value: controls become spaces, and its ends are trimmed.
func oneLine(text string) string {
	var clean []byte
	for i := range len(text) {
		if c := text[i]; c < ' ' && c != '\t' || c == 0x7f {
			if clean == nil {
				clean = []byte(text)
			}
			clean[i] = ' '
		}
	}
	if clean != nil {
		text = string(clean)
	}
	return strings.Trim(text, " \t")
}
