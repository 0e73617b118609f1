package route

import (
	"net/http"

	"shunt/config/model"
)

// AllowedOrigin returns the request's Origin if the policy, which may be nil,
// allows it, and otherwise "". Call it before Forward, which may change the header.
func AllowedOrigin(cors *model.CORS, req *Request) string {
	if cors == nil {
		return ""
	}
	origin, _ := req.Get("origin")
	for i := range cors.Origins {
		// As in Envoy, a condition that "*" meets admits every origin.
		if cors.Origins[i].Matches(origin) || cors.Origins[i].Matches("*") {
			return origin
		}
	}
	return ""
}

// Preflight reports whether the request is a preflight that the proxy answers
// with a 200, and if so adds the headers of that answer. The policy may be nil.
func Preflight(cors *model.CORS, req *Request, response Header) bool {
	if cors == nil || req.Method != http.MethodOptions {
		return false
	}
	method, _ := req.Get("access-control-request-method")
	if origin, _ := req.Get("origin"); origin == "" || method == "" {
		return false
	}
	origin := AllowedOrigin(cors, req)
	if origin == "" {
		return cors.AnswerUnmatched
	}
	headers, _ := req.Get("access-control-request-headers")
	allow(cors, origin, response)
	setIfAny(response, "access-control-allow-methods", echoStar(cors.Methods, method))
	setIfAny(response, "access-control-allow-headers", echoStar(cors.Headers, headers))
	setIfAny(response, "access-control-max-age", cors.MaxAge)
	setIfAny(response, "access-control-expose-headers", cors.Expose)
	return true
}

// AddCORS marks the response to a request for which AllowedOrigin returned origin.
func AddCORS(cors *model.CORS, origin string, response Header) {
	if origin == "" {
		return
	}
	allow(cors, origin, response)
	if cors.ExposeOnResponses {
		setIfAny(response, "access-control-expose-headers", cors.Expose)
	}
}

func allow(cors *model.CORS, origin string, response Header) {
	setIfAny(response, "access-control-allow-origin", origin)
	if cors.Credentials {
		set(response, "access-control-allow-credentials", "true")
	}
}

func echoStar(configured, requested string) string {
	if configured == "*" {
		return requested
	}
	return configured
}

func setIfAny(h Header, name, value string) {
	if value = oneLine(value); value != "" {
		set(h, name, value)
	}
}
