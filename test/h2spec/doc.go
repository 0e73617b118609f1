// Package h2spec pins the HTTP/2 conformance tool that "make test-h2spec" runs against the proxy.
package h2spec
