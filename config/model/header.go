package model

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// HeaderAction is a change to a header.
type HeaderAction uint8

// The changes to a header. All but the first do nothing if the value comes out empty.
const (
	RemoveHeader HeaderAction = iota
	SetHeader
	AddHeader        // One more line.
	AddMissingHeader // Only if the message has none.
	ReplaceHeader    // Only if the message has one.
)

// HeaderOp is one change to a message's headers.
type HeaderOp struct {
	Action HeaderAction
	// Name is in lower case. In a request, "host" sets the authority.
	Name  string
	Value Template
}

// Template is text with placeholders.
type Template []Segment

// Segment is literal text or one placeholder.
type Segment struct {
	Variable Variable
	// Text is the literal, or the lower-case name that RequestHeader or ResponseHeader reads.
	Text string
	// Fallback is the header read when that one is missing.
	Fallback string
}

// Variable is a value that is known only during an exchange.
type Variable uint8

// The values of a placeholder.
const (
	Literal Variable = iota
	RequestHeader
	ResponseHeader
	RemoteAddress // The caller's IP:port.
	RemoteIP
	RemotePort
	LocalAddress // The IP:port that was dialled.
	LocalIP
	LocalPort
	UpstreamAddress
	UpstreamCluster
	ProtocolName // HTTP/1.1, for one.
	ServerName
	RouteName
	ResponseCode
	StartTime   // RFC 3339, in milliseconds.
	Hostname    // Of the node.
	PeerAddress // The socket's other end, which is not the caller behind a load balancer.
	PeerIP
)

var variables = map[string]Variable{
	"DOWNSTREAM_REMOTE_ADDRESS":                     RemoteAddress,
	"DOWNSTREAM_DIRECT_REMOTE_ADDRESS":              PeerAddress,
	"DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT":        RemoteIP,
	"DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT": PeerIP,
	"CLIENT_IP":                             RemoteIP,
	"DOWNSTREAM_REMOTE_PORT":                RemotePort,
	"DOWNSTREAM_LOCAL_ADDRESS":              LocalAddress,
	"DOWNSTREAM_LOCAL_ADDRESS_WITHOUT_PORT": LocalIP,
	"DOWNSTREAM_LOCAL_PORT":                 LocalPort,
	"UPSTREAM_REMOTE_ADDRESS":               UpstreamAddress,
	"UPSTREAM_HOST":                         UpstreamAddress,
	"UPSTREAM_CLUSTER":                      UpstreamCluster,
	"PROTOCOL":                              ProtocolName,
	"REQUESTED_SERVER_NAME":                 ServerName,
	"ROUTE_NAME":                            RouteName,
	"RESPONSE_CODE":                         ResponseCode,
	"START_TIME":                            StartTime,
	"HOSTNAME":                              Hostname,
}

// ErrUnknownPlaceholder is a well-formed placeholder that shunt cannot fill.
var ErrUnknownPlaceholder = errors.New("unknown placeholder")

// ParseTemplate reads a header value with Envoy's placeholders, where "%%" is
// a percent sign. With ErrUnknownPlaceholder it still returns the template, in
// which such placeholders are empty.
func ParseTemplate(text string) (Template, error) {
	if !httpguts.ValidHeaderFieldValue(text) {
		return nil, fmt.Errorf("%q has a line break or control character, which a header cannot carry", text)
	}
	var template Template
	var unknown error
	for rest := text; rest != ""; {
		literal, after, found := strings.Cut(rest, "%")
		template = template.appendLiteral(literal)
		if !found {
			break
		}
		name, after, closed := cutPlaceholder(after)
		if !closed {
			return nil, fmt.Errorf("%q has a lone %%; write %%%% for a percent sign", text)
		}
		rest = after
		if name == "" {
			template = template.appendLiteral("%")
		} else if segment, ok := parsePlaceholder(name); ok {
			template = append(template, segment)
		} else {
			unknown = fmt.Errorf("%w %%%s%%", ErrUnknownPlaceholder, name)
		}
	}
	return template, unknown
}

// LiteralTemplate returns a template of text alone.
func LiteralTemplate(text string) Template { return Template(nil).appendLiteral(text) }

func (t Template) appendLiteral(text string) Template {
	switch {
	case text == "":
		return t
	case len(t) > 0 && t[len(t)-1].Variable == Literal:
		t[len(t)-1].Text += text
		return t
	}
	return append(t, Segment{Text: text})
}

// cutPlaceholder splits after the closing "%", which a "%" in parentheses is not.
func cutPlaceholder(text string) (name, rest string, closed bool) {
	inArgument := false
	for i, c := range text {
		switch {
		case c == '(' || c == ')':
			inArgument = c == '('
		case inArgument:
		case c == '%':
			return text[:i], text[i+1:], true
		case c != '_' && c != ':' && (c < '0' || c > '9') && (c < 'A' || c > 'Z') && (c < 'a' || c > 'z'):
			return "", "", false
		}
	}
	return "", "", false
}

func parsePlaceholder(name string) (Segment, bool) {
	function, argument, isCall := strings.Cut(name, "(")
	if !isCall {
		variable, ok := variables[name]
		return Segment{Variable: variable}, ok
	}
	argument, closed := strings.CutSuffix(argument, ")")
	header, fallback, _ := strings.Cut(strings.ToLower(argument), "?")
	segment := Segment{Text: header, Fallback: fallback}
	switch function {
	case "REQ", "REQUEST_HEADER":
		segment.Variable = RequestHeader
	case "RESP", "RESPONSE_HEADER":
		segment.Variable = ResponseHeader
	}
	return segment, closed && header != "" && segment.Variable != Literal
}
