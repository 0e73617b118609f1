package plan

import (
	"net/netip"
	"slices"

	"shunt/config/model"
)

// Branch is the Server of some of another's connections. It is chosen as model.Chain describes.
type Branch struct {
	Origin model.Origin
	Name   string
	Match  *model.ChainMatch
	Server *Server
}

// branches returns the server of a listener with chains.
func (p *Planner) branches(listener *model.Listener) *Server {
	server := &Server{Silence: listener.Silence}
	for _, chain := range listener.Chains {
		own := p.listenerServer(chain.Serves)
		if own == nil { // It keeps its place, so that no other chain gets its connections.
			own = &Server{}
		}
		server.Branches = append(server.Branches, &Branch{chain.Serves.Origin, chain.Serves.Name, chain.Match, own})
	}
	return server
}

// For returns the server that takes a connection: that of a Branch, or s itself. It is nil if s is, or if no Branch matches.
func (s *Server) For(c *Connection) *Server {
	if s == nil || len(s.Branches) == 0 {
		return s
	}
	if b := s.Branch(c); b != nil {
		return b.Server
	}
	return nil
}

// Branch returns the one that takes a connection, or nil.
func (s *Server) Branch(c *Connection) *Branch {
	var best, fallback *Branch
	var bestFit fit
	for _, b := range s.Branches {
		if b.Match == nil {
			fallback = b
		} else if f := fitOf(b.Match, c); best == nil || slices.Compare(f[:], bestFit[:]) > 0 {
			best, bestFit = b, f
		}
	}
	if best == nil || slices.Contains(bestFit[:], unfit) {
		return fallback
	}
	return best
}

// fit says how specifically each condition is met. One that is not set has 0.
type fit [9]int

const unfit = -1

func fitOf(m *model.ChainMatch, c *Connection) fit {
	source, peer := c.Source.Addr().Unmap(), c.Peer
	if !peer.IsValid() {
		peer = source
	}
	return fit{
		fitIf(m.Port != 0, m.Port == c.Destination.Port()),
		fitSubnets(m.DestinationSubnets, c.Destination.Addr()),
		fitBest(m.SNI, func(pattern string) int { return bestHost([]string{pattern}, c.SNI) }),
		fitIf(m.TLS != model.Either, c.TLS == (m.TLS == model.Yes)),
		fitBest(m.ALPN, func(protocol string) int {
			if i := slices.Index(c.ALPN, protocol); i >= 0 {
				return len(c.ALPN) - i
			}
			return unfit
		}),
		fitSubnets(m.PeerSubnets, peer),
		fitIf(m.Local != model.Either, (source.IsLoopback() || source == c.Destination.Addr().Unmap()) == (m.Local == model.Yes)),
		fitSubnets(m.SourceSubnets, source),
		fitIf(len(m.SourcePorts) > 0, slices.Contains(m.SourcePorts, c.Source.Port())),
	}
}

func fitIf(asked, met bool) int {
	switch {
	case !asked:
		return 0
	case met:
		return 1
	}
	return unfit
}

func fitBest[T any](entries []T, score func(T) int) int {
	if len(entries) == 0 {
		return 0
	}
	best := unfit
	for _, entry := range entries {
		best = max(best, score(entry))
	}
	return best
}

func fitSubnets(subnets []netip.Prefix, addr netip.Addr) int {
	return fitBest(subnets, func(subnet netip.Prefix) int {
		if subnet.Contains(addr.Unmap().WithZone("")) {
			return subnet.Bits()
		}
		return unfit
	})
}
