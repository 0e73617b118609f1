// Package http1 speaks HTTP/1.1, to clients and to backends.
//
// A head is parsed in place, so the common message allocates nothing. Whatever
// could be framed in two ways is refused, and what goes out is framed afresh.
package http1

import (
	"net/http"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/net/http/httpguts"

	"shunt/l7/internal/message"
	"shunt/l7/route"
)

// syntaxError is a message that is refused, with the status that says so.
type syntaxError struct {
	status int
	text   string
}

func (e *syntaxError) Error() string { return e.text }
func (e *syntaxError) Unwrap() error { return message.ErrProtocol }

func malformed(text string) error { return &syntaxError{http.StatusBadRequest, text} }

var (
	errHeadTooLarge = &syntaxError{http.StatusRequestHeaderFieldsTooLarge, "the headers are too large"}
	errTooManyLines = &syntaxError{http.StatusRequestHeaderFieldsTooLarge, "there are too many headers"}
)

func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// mayStartWith reports whether input has the prefix, as far as it has arrived.
func mayStartWith(input, prefix string) bool {
	n := min(len(input), len(prefix))
	return input[:n] == prefix[:n]
}

// parser reads one head. Its methods report incomplete input as done being false, with no error.
type parser struct {
	rest string
	// lenient takes what RFC 9112 lets a proxy repair in a response.
	lenient    bool
	maxHeaders int

	// What the headers say about the connection and the framing.
	length                    int64
	chunked, close, keepAlive bool
	upgrading, hasHost        bool
	host, upgrade             string
}

func (p *parser) line() (line string, done bool, err error) {
	end := strings.IndexByte(p.rest, '\n')
	if end < 0 {
		return "", false, nil
	}
	line, p.rest = p.rest[:end], p.rest[end+1:]
	if end > 0 && line[end-1] == '\r' {
		return line[:end-1], true, nil
	} else if !p.lenient {
		return "", false, malformed("a line ends in a bare LF")
	}
	return line, true, nil
}

// fields appends header lines, up to the empty one.
func (p *parser) fields(h *message.Header) (done bool, err error) {
	for {
		p.plainFields(h)
		line, done, err := p.line()
		if !done || line == "" {
			return done, err
		}
		colon := strings.IndexByte(line, ':')
		name, value := line[:max(colon, 0)], line[colon+1:]
		if p.lenient && name != "" && name[len(name)-1] <= ' ' {
			name = strings.TrimRight(name, " \t")
		}
		switch {
		case !message.IsToken(name):
			return false, malformed("a header line is folded, or has no valid name")
		case !message.IsValue(value):
			return false, malformed("a header has a control character")
		case len(*h) >= p.maxHeaders:
			return false, errTooManyLines
		}
		*h = append(*h, route.Field{Name: name, Value: message.Trim(value)})
	}
}

// plainFields takes the lines that are whole and need no repair, in one pass over each.
func (p *parser) plainFields(h *message.Header) {
	rest, fields := p.rest, *h
	for len(fields) < p.maxHeaders {
		colon := message.TokenLength(rest)
		if colon == 0 || colon == len(rest) || rest[colon] != ':' {
			break
		}
		value := rest[colon+1:]
		end := message.ValueLength(value)
		if !strings.HasPrefix(value[end:], "\r\n") {
			break
		}
		fields, rest = append(fields, route.Field{Name: rest[:colon], Value: message.Trim(value[:end])}), value[end+2:]
	}
	p.rest, *h = rest, fields
}

// framing reads the headers that concern one connection, and removes them. Content-Length stays, for rules to match.
func (p *parser) framing(h *message.Header) error {
	p.length = message.UnknownLength
	var nominated []string
	kept := (*h)[:0]
	for _, field := range *h {
		switch name, value := field.Name, field.Value; {
		case message.Is(name, "te"):
			if httpguts.HeaderValuesContainsToken([]string{value}, "trailers") {
				kept = append(kept, route.Field{Name: name, Value: "trailers"})
			}
		case !message.IsFraming(name):
			kept = append(kept, field)
		case message.Is(name, "host"):
			if p.hasHost && !p.lenient {
				return malformed("there are two Host headers")
			}
			p.host, p.hasHost = value, true
		case message.Is(name, "content-length"):
			n, ok := message.ParseLength(value)
			if !ok || p.length >= 0 && (!p.lenient || p.length != n) {
				return malformed("Content-Length is repeated, or is not a plain number")
			}
			p.length, kept = n, append(kept, field)
		case message.Is(name, "transfer-encoding"):
			if p.chunked || !message.Is(value, "chunked") {
				return badCoding(value)
			}
			p.chunked = true
		case message.Is(name, "connection"):
			nominated = p.options(value, nominated)
		case message.Is(name, "upgrade"):
			p.upgrade = value
		}
	}
	if p.chunked && p.length >= 0 {
		return malformed("there are both Content-Length and Transfer-Encoding")
	}
	if len(nominated) > p.maxHeaders {
		return errTooManyLines
	}
	for _, name := range nominated {
		kept = slices.DeleteFunc(kept, func(f route.Field) bool { return strings.EqualFold(f.Name, name) })
	}
	clear((*h)[len(kept):])
	*h = kept
	return nil
}

// badCoding tells a coding that is not implemented from a body whose end cannot be found.
func badCoding(value string) error {
	if first, last, _ := strings.Cut(value, ","); message.Is(message.Trim(last), "chunked") && message.IsToken(first) && !message.Is(first, "chunked") {
		return &syntaxError{http.StatusNotImplemented, "the only transfer coding is chunked"}
	}
	return malformed("Transfer-Encoding is not just chunked")
}

// options reads a Connection header, and appends the names of the headers that end at this hop.
func (p *parser) options(value string, nominated []string) []string {
	for value != "" {
		var option string
		option, value, _ = strings.Cut(value, ",")
		switch option = message.Trim(option); {
		case message.Is(option, "close"):
			p.close = true
		case message.Is(option, "keep-alive"):
			p.keepAlive = true
		case message.Is(option, "upgrade"):
			p.upgrading = true
		case option != "" && !message.Is(option, "te") && !message.IsFraming(option):
			nominated = append(nominated, option)
		}
	}
	return nominated
}

// version returns whether it is HTTP/1.0. A later minor version counts as 1.1.
func version(text string) (old bool, err error) {
	isDigit := func(c byte) bool { return '0' <= c && c <= '9' }
	switch {
	case len(text) != len("HTTP/1.1") || text[:5] != "HTTP/" || !isDigit(text[5]) || text[6] != '.' || !isDigit(text[7]):
		return false, malformed("the first line has no HTTP version")
	case text[5] != '1':
		return false, &syntaxError{http.StatusHTTPVersionNotSupported, "the HTTP version is not supported"}
	}
	return text[7] == '0', nil
}

func (p *parser) request(r *message.Request) (done bool, err error) {
	for strings.HasPrefix(p.rest, "\r\n") {
		p.rest = p.rest[2:]
	}
	if p.rest != "" && p.rest != "\r" && !message.IsToken(p.rest[:1]) {
		return false, malformed("this is not HTTP")
	}
	line, done, err := p.line()
	if !done {
		return false, err
	}
	r.Method, line, _ = strings.Cut(line, " ")
	r.Target, line, _ = strings.Cut(line, " ")
	old, err := version(line)
	if err != nil {
		return false, err
	}
	if done, err = p.fields(&r.Fields); !done {
		return false, err
	}
	if err := p.framing(&r.Fields); err != nil {
		return false, err
	}
	r.Protocol, r.Authority = "HTTP/1.1", p.host
	if old {
		r.Protocol, p.close = "HTTP/1.0", p.close || !p.keepAlive
	}
	r.Length, r.HasLength = max(p.length, 0), p.length >= 0
	if p.chunked {
		r.Length = message.UnknownLength
	}
	// An upgrade to h2c would take the rest of the connection out of the rules' sight.
	if p.upgrading && p.upgrade != "" && !old && !httpguts.HeaderValuesContainsToken([]string{p.upgrade}, "h2c") {
		r.Upgrade = p.upgrade
		r.Fields = append(r.Fields, route.Field{Name: "connection", Value: "upgrade"}, route.Field{Name: "upgrade", Value: p.upgrade})
	}
	switch {
	case !message.IsToken(r.Method):
		return false, malformed("the method is not valid")
	case old && p.chunked:
		return false, malformed("HTTP/1.0 has no Transfer-Encoding")
	case !old && !p.hasHost:
		return false, malformed("there is no Host header")
	}
	return true, readTarget(r)
}

// readTarget puts the target in origin form. That of a CONNECT becomes the authority.
func readTarget(r *message.Request) error {
	if r.Method == http.MethodConnect {
		r.Authority, r.Target = r.Target, "/"
	} else if !strings.HasPrefix(r.Target, "/") && r.Target != "*" {
		scheme, rest, _ := strings.Cut(r.Target, "://")
		end := strings.IndexAny(rest+"/", "/?#")
		if !message.Is(scheme, "http") && !message.Is(scheme, "https") || end == 0 {
			return malformed("the request target is not valid")
		}
		if r.Absolute, r.Authority, r.Target = r.Target, rest[:end], rest[end:]; !strings.HasPrefix(r.Target, "/") {
			r.Target = "/" + r.Target
		}
	}
	switch {
	case !message.IsTarget(r.Method, r.Target):
		return malformed("the request target is not valid")
	case !httpguts.ValidHostHeader(r.Authority):
		return malformed("the host is not valid")
	}
	return nil
}

func (p *parser) response(r *message.Response) (done bool, err error) {
	if !mayStartWith(p.rest, "HTTP/") {
		return false, malformed("this is not HTTP")
	}
	line, done, err := p.line()
	if !done {
		return false, err
	}
	protocol, line, _ := strings.Cut(line, " ")
	code, reason, _ := strings.Cut(line, " ")
	old, err := version(protocol)
	if err != nil {
		return false, err
	}
	status, ok := message.ParseLength(code)
	if !ok || len(code) != 3 || status < http.StatusContinue || !message.IsValue(reason) {
		return false, malformed("the status line is not valid")
	}
	if done, err = p.fields(&r.Fields); !done {
		return false, err
	}
	if err := p.framing(&r.Fields); err != nil {
		return false, err
	}
	r.Status, r.Reason, r.Length = int(status), reason, p.length
	if p.close = p.close || old && (!p.keepAlive || p.chunked); r.Status == http.StatusSwitchingProtocols {
		r.Fields.Add("upgrade", p.upgrade)
	}
	return true, nil
}
