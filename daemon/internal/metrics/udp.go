package metrics

import "shunt/l7"

var (
	udpSessions  = define("udp_sessions", "Sessions that a UDP listener holds.", "address")
	udpDatagrams = define("udp_datagrams_total", "Datagrams that a UDP listener has forwarded to endpoints, answered with, or dropped.", "address", "result")
)

func collectDatagrams(out sink, listeners []l7.UDPReport) {
	for _, l := range listeners {
		address := l.Address.String()
		put(out, udpSessions, l.Sessions, address)
		put(out, udpDatagrams, l.Forwarded, address, "forwarded")
		put(out, udpDatagrams, l.Answered, address, "answered")
		put(out, udpDatagrams, l.Dropped, address, "dropped")
	}
}
