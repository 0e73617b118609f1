package cluster

import (
	"net/http/httputil"
	"net/url"
)

// APIProxy returns a handler that passes requests on to the API server as the administrator.
func APIProxy() *httputil.ReverseProxy {
	target, _ := url.Parse(apiURL) // It is a constant.
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport, proxy.FlushInterval = administrator{}, -1
	return proxy
}
