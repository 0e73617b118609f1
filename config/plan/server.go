package plan

import (
	"slices"
	"time"

	"shunt/config/model"
)

// Server is what the proxy does with a connection.
//
// With ProxyHeader it first takes a PROXY header off, or closes the connection.
// With Branches it leaves the rest to the Server that For returns, after a look at the ClientHello if ReadsHello.
// If ReadsHello, it then peeks at the ClientHello and asks Terminates; a
// Termination's own Server then takes the decrypted stream. Otherwise HTTP
// serves the connection, if it is set and, with Sniff, the first bytes are
// HTTP. Everything else is relayed by the first match in Streams, or closed.
type Server struct {
	ProxyHeader  bool
	Terminations []*Termination
	HTTP         *HTTPServer
	Sniff        bool
	// Streams have the verdicts Balance, Passthrough and Refuse.
	Streams []*L4Rule
	// ConnectionRate, if set, must admit a connection before the Server looks at its bytes.
	ConnectionRate *model.ConnectionRate

	Branches []*Branch
	// Silence is as in model.Listener.
	Silence time.Duration
}

// Termination opens the TLS connections for some server names.
type Termination struct {
	SNI    []string // Host patterns; "*" also takes clients that send no name.
	TLS    *model.ServerTLS
	Server *Server
}

// ReadsHello reports whether the ClientHello has a say.
func (s *Server) ReadsHello() bool {
	return len(s.Terminations) > 0 || slices.ContainsFunc(s.Streams, func(r *L4Rule) bool { return len(r.SNI) > 0 }) ||
		slices.ContainsFunc(s.Branches, func(b *Branch) bool { return b.Match.ReadsHello() })
}

// Terminates returns the Termination with the most specific pattern for the
// connection's server name. It returns nil if there is none, or if the
// connection matches a rule of Streams by a more specific one.
func (s *Server) Terminates(c *Connection) *Termination {
	var best *Termination
	bestScore := -1
	for _, t := range s.Terminations {
		if score := bestHost(t.SNI, c.SNI); score > bestScore {
			best, bestScore = t, score
		}
	}
	if rule := FirstMatch(s.Streams, c); rule != nil && bestHost(rule.SNI, c.SNI) > bestScore {
		return nil
	}
	return best
}

// bestHost scores the most specific pattern that covers the host, or returns -1.
func bestHost(patterns []string, host string) int {
	best := -1
	for _, pattern := range patterns {
		if model.HostCovers(pattern, host) {
			best = max(best, specificity(pattern))
		}
	}
	return best
}

// specificity ranks an exact host over any wildcard, and a longer wildcard over a shorter.
func specificity(pattern string) int {
	const exact = 1 << 16
	if model.IsWildcard(pattern) {
		return len(pattern)
	}
	return exact
}
