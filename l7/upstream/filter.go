package upstream

import (
	"errors"
	"fmt"
	"net/netip"
)

// ErrFiltered is the cause of a ConnectError that says nothing about the endpoint's health.
var ErrFiltered = errors.New("an IP filter denies it")

// Filter says where a client may connect. The proxy connects in its place, so it goes nowhere else.
type Filter interface {
	Admits(netip.Addr) bool
}

// check comes before the pools, whose connections clients share.
func (w *Want) check(address netip.AddrPort) error {
	if w.Filter == nil || w.Filter.Admits(address.Addr()) {
		return nil
	}
	return &ConnectError{fmt.Errorf("connect to %s: %w", address, ErrFiltered)}
}
