package model

import "time"

// ProxyLimits bound what a peer or a workload can make the proxy hold, and for how long.
type ProxyLimits struct {
	// MaxHeaderBytes and MaxHeaders hold for the head of each request and response.
	MaxHeaderBytes, MaxHeaders int
	// HeaderTimeout runs from the first byte of a head or a handshake to its last.
	HeaderTimeout time.Duration
	// IdleTimeout closes a client's connection that carries nothing.
	IdleTimeout time.Duration
	// MaxStreams, and MaxResets in a second, hold for each HTTP/2 client connection.
	MaxStreams, MaxResets int
	// MaxReplayBytes bounds the request body that is kept for retries and mirrors.
	MaxReplayBytes int
	// MaxConnections and MaxBufferedBytes hold for each workload, and for each listener.
	MaxConnections, MaxBufferedBytes int
}

// DefaultProxyLimits are at or above Envoy's.
func DefaultProxyLimits() ProxyLimits {
	return ProxyLimits{
		MaxHeaderBytes: 96 << 10, MaxHeaders: 256, HeaderTimeout: 30 * time.Second, IdleTimeout: time.Hour,
		MaxStreams: 1024, MaxResets: 2000, MaxReplayBytes: 1 << 20, MaxConnections: 32768, MaxBufferedBytes: 256 << 20,
	}
}
