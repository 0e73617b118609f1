package admin

import (
	"fmt"
	"time"
)

// NRI is the daemon's connection to the container runtime, by which pods are enrolled before they start.
type NRI struct {
	// Socket is empty if NRI is turned off.
	Socket    string    `json:"socket,omitempty"`
	Connected bool      `json:"connected"`
	Since     time.Time `json:"since,omitzero"`
	// Reason is why it is not connected.
	Reason string `json:"reason,omitempty"`
}

func (n *NRI) String() string {
	const risk = "a new pod's first connections may not be steered"
	switch span := time.Since(n.Since).Round(time.Second); {
	case n.Socket == "":
		return "turned off, so " + risk
	case n.Connected:
		return fmt.Sprintf("connected for %v, at %s", span, n.Socket)
	default:
		return fmt.Sprintf("not connected for %v, so %s: %s", span, risk, n.Reason)
	}
}
