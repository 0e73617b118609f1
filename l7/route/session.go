package route

import (
	"strconv"
	"strings"
	"time"

	"shunt/config/model"
)

// A session's token is the key of its endpoint and the millisecond at which it began, in base 36, with a dot between them.
const tokenBase = 36

// SessionKey returns the key of the endpoint that a request's session names, or 0 if it has none that still holds.
func SessionKey(session *model.Session, req *Request, now time.Time) uint64 {
	var token string
	if session.InHeader {
		token, _ = req.Get(session.Name)
	} else {
		token, _ = req.cookie(session.Name)
	}
	keyText, beganText, _ := strings.Cut(token, ".")
	if keyText == "" {
		return 0
	}
	key, badKey := strconv.ParseUint(keyText, tokenBase, 64)
	began, badTime := strconv.ParseInt(beganText, tokenBase, 64)
	if badKey != nil || badTime != nil || session.Lifetime > 0 && now.Sub(time.UnixMilli(began)) >= session.Lifetime {
		return 0
	}
	return key
}

// BeginSession gives a response the token of a new session with an endpoint.
func BeginSession(session *model.Session, key uint64, now time.Time, secure bool, response Header) {
	token := strconv.FormatUint(key, tokenBase) + "." + strconv.FormatInt(now.UnixMilli(), tokenBase)
	if session.InHeader {
		set(response, session.Name, token)
		return
	}
	line := setCookie(session.Name, token, &session.Cookie)
	if secure {
		line += "; Secure"
	}
	response.Add("set-cookie", line)
}
