package model

import "time"

// Session keeps a client with the endpoint that first answered it, whatever the weights say, for as long as that
// endpoint serves one of the route's destinations. The client holds a token that names it, so every node agrees.
type Session struct {
	// Name is that of the cookie with the token, or with InHeader that of the header, in lower case.
	Name     string
	InHeader bool
	// Lifetime ends a session that long after it began. Zero is never.
	Lifetime time.Duration
	// Cookie describes the cookie, if there is one.
	Cookie Cookie
}
