package dns

import (
	"math/rand/v2"
	"net/netip"

	"github.com/miekg/dns"
)

const (
	// ttl is short because a reload may change an address.
	ttl = 5
	// maxDatagram fits any path without fragments.
	maxDatagram = 1232
)

// Bits of a header's third and fourth bytes.
const (
	replyBit, truncatedBit, opcodeAndRecursion = 0x80, 0x02, 0x79
	recursionAvailable, rcodeMask              = 0x80, 0x0f
)

func isReply(message []byte) bool { return message[2]&replyBit != 0 }
func rcodeOf(message []byte) int  { return int(message[3] & rcodeMask) }

// reply returns a reply with no record. The query must have parsed.
func (r *request) reply() *dns.Msg {
	reply := new(dns.Msg).SetReply(r.msg)
	reply.RecursionAvailable = true
	if opt := r.msg.IsEdns0(); opt != nil {
		reply.SetEdns0(maxDatagram, opt.Do())
	}
	return reply
}

// addressReply answers with the addresses of the family that was asked for, which may be none.
func (r *request) addressReply(addresses []netip.Addr) []byte {
	if opt := r.msg.IsEdns0(); opt != nil && opt.Version() != 0 {
		return r.errorReply(dns.RcodeBadVers)
	}
	reply, question := r.reply(), r.msg.Question[0]
	reply.Authoritative = true
	header := dns.RR_Header{Name: question.Name, Rrtype: question.Qtype, Class: dns.ClassINET, Ttl: ttl}
	for _, addr := range addresses {
		switch addr = addr.Unmap(); {
		case question.Qtype == dns.TypeA && addr.Is4():
			reply.Answer = append(reply.Answer, &dns.A{Hdr: header, A: addr.AsSlice()})
		case question.Qtype == dns.TypeAAAA && addr.Is6():
			reply.Answer = append(reply.Answer, &dns.AAAA{Hdr: header, AAAA: addr.AsSlice()})
		}
	}
	// Most clients take the first address, and a headless service has no other balancer.
	rand.Shuffle(len(reply.Answer), func(i, j int) { reply.Answer[i], reply.Answer[j] = reply.Answer[j], reply.Answer[i] })
	return r.pack(reply)
}

// errorReply has no SOA record, so no cache keeps it.
func (r *request) errorReply(rcode int) []byte {
	if r.msg == nil {
		return r.bareReply(rcode)
	}
	reply := r.reply()
	reply.Rcode = rcode
	return r.pack(reply)
}

// bareReply is a header alone.
func (r *request) bareReply(rcode int) []byte {
	header := [headerSize]byte{r.raw[0], r.raw[1], r.raw[2]&opcodeAndRecursion | replyBit, recursionAvailable | byte(rcode)}
	return header[:]
}

func (r *request) pack(reply *dns.Msg) []byte {
	limit := dns.MaxMsgSize
	if r.network == "udp" {
		limit = min(r.datagramSize(), maxDatagram)
	}
	reply.Truncate(limit)
	packed, err := reply.Pack()
	if err != nil {
		return r.bareReply(dns.RcodeServerFailure)
	}
	return packed
}

// datagramSize is the largest that the asker takes.
func (r *request) datagramSize() int {
	if r.msg != nil {
		if opt := r.msg.IsEdns0(); opt != nil {
			return max(int(opt.UDPSize()), dns.MinMsgSize)
		}
	}
	return dns.MinMsgSize
}
