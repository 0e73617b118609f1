package harness

import (
	"net"

	"github.com/miekg/dns"
)

// lookUp asks once, where a stub resolver would hide a lost query by asking again.
// It returns the name's first IPv4 address, or else the response code.
func lookUp(conn net.Conn, name string) (string, error) {
	client := dns.Client{Timeout: Patience}
	reply, _, err := client.ExchangeWithConn(new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.TypeA), &dns.Conn{Conn: conn})
	if err != nil {
		return "", err
	}
	for _, record := range reply.Answer {
		if a, ok := record.(*dns.A); ok {
			return a.A.String(), nil
		}
	}
	return dns.RcodeToString[reply.Rcode], nil
}
