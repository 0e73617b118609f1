package token

import (
	"errors"
	"fmt"
	"net/netip"
	"syscall"

	"shunt/config/model"
	"shunt/internal/nodeaddr"
)

var errOnNode = errors.New("a policy from an API may not name a loopback or link-local address, or one of the node's own")

// refuseNode sees each address that is dialled, so neither a name nor a redirect gets round it.
func refuseNode(_, address string, _ syscall.RawConn) error {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	if model.IsOnNode(to.Addr()) {
		return errOnNode
	}
	if own, err := nodeaddr.IsOwn(to.Addr()); err != nil {
		return fmt.Errorf("find the route: %w", err)
	} else if own {
		return errOnNode
	}
	return nil
}
