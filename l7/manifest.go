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
	"shunt/l7/internal/token"
	"shunt/l7/relay"
	"shunt/l7/route"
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
	// Inbound says that it is served at its destination. Asked is the request of an upgrade that policies may come to deny.
	Inbound bool   `json:"inbound,omitempty"`
	Asked   *asked `json:"asked,omitempty"`
}

// asked is a request as policies have seen it.
type asked struct {
	Method    string         `json:"method"`
	Scheme    string         `json:"scheme"`
	Authority string         `json:"authority"`
	Target    string         `json:"target"`
	Fields    route.Fields   `json:"fields"`
	Client    netip.AddrPort `json:"client"`
	Claims    *token.Saved   `json:"claims,omitempty"`
}

// asked returns nil unless it is an upgrade that was admitted. The admission may be nil.
func (a *admission) asked() *asked {
	if a == nil || a.facts.Request == nil {
		return nil
	}
	req := a.facts.Request
	saved := &asked{Method: req.Method, Scheme: req.Scheme, Authority: req.Authority, Target: req.Target, Client: req.Source, Claims: token.Save(req.Claims)}
	for i := range req.Header.Len() {
		saved.Fields.Add(req.Header.At(i))
	}
	return saved
}

// request returns the one that made the stream a tunnel. If the earlier daemon has not kept it, the record tells what it can.
func (m *manifest) request() *route.Request {
	a, r := m.Asked, m.Ledger.Upgrade
	if a == nil {
		a = &asked{Method: r.Method, Scheme: "http", Authority: r.Host, Target: r.Path, Client: r.Source}
		if target, err := route.Clean(&model.HTTPOptions{NormalizePath: true}, a.Target); err == nil {
			a.Target = target
		}
	}
	req := &route.Request{Method: a.Method, Scheme: a.Scheme, Authority: a.Authority, Target: a.Target, Header: &a.Fields, Source: a.Client}
	if a.Claims != nil {
		req.Claims = a.Claims
	}
	return req
}

type ends struct {
	Caller      model.Caller   `json:"caller"`
	Source      netip.AddrPort `json:"source"`
	Destination netip.AddrPort `json:"destination"`
}

func (c *connection) pack(state *relay.State, ledger exchange.Ledger, request *asked) ([]byte, error) {
	ledger.Start = fromNow(ledger.Start)
	line, err := json.Marshal(manifest{
		Relay: state, PendingUp: len(state.Up.Pending), PendingDown: len(state.Down.Pending), Ledger: ledger,
		Account: c.peer.Account, Listener: c.peer.Listener, Binding: c.peer.Binding,
		Peer: ends{c.peer.Caller, c.peer.Source, c.peer.Destination}, Facts: ends{c.facts.Caller, c.facts.Source, c.facts.Destination},
		Renamed: c.renamed, ServerName: c.facts.SNI, Random: c.random, Inbound: c.peer.Inbound, Asked: request,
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
