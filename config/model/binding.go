package model

import "net/netip"

// Binding is what a program has chosen about how its socket's packets leave.
// Whoever connects in its place chooses the same. A zero field is no choice.
type Binding struct {
	Source netip.Addr
	// Link is the index of a network device.
	Link uint32
	Mark uint32
	// TOS is the type of service, or the traffic class of IPv6.
	TOS uint8
}
