package exchange

import (
	"encoding/binary"
	"encoding/hex"
	"hash/maphash"
	"strings"
	"unsafe"

	"shunt/l7/internal/message"
)

const (
	// hopHeader has a mark for each listener that has forwarded a request, on any node.
	hopHeader = "x-shunt-hop"
	// loopHeader is on the answer to a request that has looped, so that the hops on its way back do not retry it.
	loopHeader = "x-shunt-loop"
	// maxHops ends a loop that changes the request on each round.
	maxHops    = 16
	markLength = 16
)

// hop is what a mark stands for. A request may pass a listener again if any of it differs.
type hop struct {
	address                   [16]byte
	port                      uint16
	table, route, destination string
	method, authority, target string
}

// markHop reports false if the request has been here before. The seed makes a mark this proxy's own, and hides what it stands for.
func (x *exchange) markHop() bool {
	req, at, key := x.request, x.conn.Listener, &x.leg.stats.Key
	sum := maphash.Comparable(x.conn.Engine.Seed, hop{at.Addr().As16(), at.Port(), key.Service, key.Route, string(key.Destination), req.Method, req.Authority, req.Target})
	var raw [markLength / 2]byte
	binary.BigEndian.PutUint64(raw[:], sum)
	hex.Encode(x.scratch.mark[:], raw[:])
	mark, hops := unsafe.String(&x.scratch.mark[0], markLength), 0
	for _, f := range req.Fields {
		// Another proxy may have joined the lines.
		if message.Is(f.Name, hopHeader) {
			if hops += 1 + strings.Count(f.Value, ","); hops >= maxHops || strings.Contains(f.Value, mark) {
				return false
			}
		}
	}
	req.Fields.Add(hopHeader, mark)
	return true
}
