package l7

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"shunt/config/model"
	"shunt/l7/internal/exchange"
	"shunt/l7/relay"
)

// manifest describes a stream to the next daemon, which may be of any version: fields may come, but none may change.
// It travels as a line of JSON, followed by the bytes that are pending up, and then down.
type manifest struct {
	Relay       *relay.State    `json:"relay"`
	PendingUp   int             `json:"pendingUp"`
	PendingDown int             `json:"pendingDown"`
	Ledger      exchange.Ledger `json:"ledger"`

	Account  uint64         `json:"account"`
	Listener netip.AddrPort `json:"listener,omitzero"`
	Binding  model.Binding  `json:"binding,omitzero"`
	// Peer is as the socket has it, and Facts as the rules saw it.
	Peer       ends      `json:"peer"`
	Facts      ends      `json:"facts"`
	Renamed    bool      `json:"renamed,omitempty"`
	ServerName string    `json:"serverName,omitempty"`
	Random     *[32]byte `json:"random,omitempty"`
}

type ends struct {
	Caller      model.Caller   `json:"caller"`
	Source      netip.AddrPort `json:"source"`
	Destination netip.AddrPort `json:"destination"`
}

func (c *connection) pack(state *relay.State, ledger exchange.Ledger) ([]byte, error) {
	ledger.Start = fromNow(ledger.Start)
	line, err := json.Marshal(manifest{
		Relay: state, PendingUp: len(state.Up.Pending), PendingDown: len(state.Down.Pending), Ledger: ledger,
		Account: c.peer.Account, Listener: c.peer.Listener, Binding: c.peer.Binding,
		Peer: ends{c.peer.Caller, c.peer.Source, c.peer.Destination}, Facts: ends{c.facts.Caller, c.facts.Source, c.facts.Destination},
		Renamed: c.renamed, ServerName: c.facts.SNI, Random: c.random,
	})
	return slices.Concat(line, []byte{'\n'}, state.Up.Pending, state.Down.Pending), err
}

func unpack(packed []byte) (*manifest, error) {
	line, pending, _ := bytes.Cut(packed, []byte{'\n'})
	m := new(manifest)
	if err := json.Unmarshal(line, m); err != nil {
		return nil, fmt.Errorf("cannot read the stream's state: %w", err)
	}
	if m.Relay == nil || min(m.PendingUp, m.PendingDown) < 0 || m.PendingUp+m.PendingDown != len(pending) {
		return nil, errors.New("the stream's state is not whole")
	}
	m.Ledger.Start = fromNow(m.Ledger.Start)
	// Copies, so that one direction's bytes keep nothing else in memory.
	m.Relay.Up.Pending, m.Relay.Down.Pending = bytes.Clone(pending[:m.PendingUp]), bytes.Clone(pending[m.PendingUp:])
	return m, nil
}

// fromNow returns the moment that is as long ago by both of this process's clocks. Only the wall
// clock travels, and this way it can falsify a stream's age only if it is set during the journey.
func fromNow(moment time.Time) time.Time {
	now := time.Now()
	return now.Add(-max(0, now.Sub(moment)))
}
