package plan

import (
	"slices"

	"shunt/config/model"
)

// UDPListener is a packet socket that the proxy opens in the daemon's network namespace.
type UDPListener struct {
	*model.UDPListener
	// Rules have the verdicts Balance and Refuse, and the last has no condition.
	Rules []*L4Rule
}

// buildUDPListeners keeps the first of two for one address.
func (p *Planner) buildUDPListeners() {
	var all []*UDPListener
	for _, e := range p.udpListeners {
		listener := e.Item.(*model.UDPListener)
		if i := slices.IndexFunc(all, func(l *UDPListener) bool { return l.Address == listener.Address }); i >= 0 {
			p.warnf(listener.Origin, "the listener at %s also binds udp %s, and wins", all[i].Origin, listener.Address)
			continue
		}
		v := &view{Planner: p, caller: listenerCaller}
		v.lintStreams(listener.Routes)
		rules := append(v.streamRules(nil, listener.Name, listener.Routes, arrival{transport: model.UDP, port: listener.Address.Port()}),
			&L4Rule{Origin: listener.Origin, Name: "unmatched", Verdict: Refuse})
		for _, rule := range rules {
			if rule.Verdict == Passthrough {
				p.warnf(rule.Origin, "the address that was dialled is the listener's own, so these datagrams are dropped; give the destination endpoints")
				rule.Verdict = Refuse
			}
		}
		all = append(all, &UDPListener{listener, rules[:slices.IndexFunc(rules, (*L4Rule).isUnconditional)+1]})
	}
	p.editCommon().UDPListeners = all
}
