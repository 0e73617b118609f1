package planes

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/daemon/internal/netns"
	"shunt/internal/descriptor"
	"shunt/l7/upstream"
)

// keepAlive frees the connections of peers that have vanished.
const keepAlive = time.Minute

// dialer dials from a namespace, or with nil from the daemon's own.
func dialer(ns *netns.Namespace) upstream.Dialer {
	return func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
		binding := upstream.BindingOf(ctx)
		if !address.IsValid() || address.Addr().Zone() != "" {
			return dial(ctx, ns, "tcp", address, binding)
		}
		address = netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
		fd, err := socketFor(ns, address.Addr(), binding)
		if err != nil {
			return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: net.TCPAddrFromAddrPort(address), Err: err}
		}
		return upstream.Connect(ctx, fd, address, keepAlive)
	}
}

// socketFor returns a TCP socket that is ready to connect to an address.
func socketFor(ns *netns.Namespace, to netip.Addr, binding model.Binding) (fd int, err error) {
	family := unix.AF_INET6
	if to.Is4() {
		family = unix.AF_INET
	}
	open := func() (err error) {
		fd, err = unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return os.NewSyscallError("socket", err)
	}
	if ns == nil {
		err = open()
	} else {
		err = ns.Do(open)
	}
	if err == nil && binding != (model.Binding{}) {
		if err = bind(fd, binding, to); err != nil {
			_ = unix.Close(fd)
		}
	}
	return fd, err
}

// dial connects as a workload's socket with a binding would have.
func dial(ctx context.Context, ns *netns.Namespace, transport string, address netip.AddrPort, binding model.Binding) (net.Conn, error) {
	d := net.Dialer{KeepAlive: keepAlive}
	if binding != (model.Binding{}) {
		d.Control = func(_, _ string, raw syscall.RawConn) error {
			return descriptor.WithRaw(raw, func(fd int) error { return bind(fd, binding, address.Addr().Unmap()) })
		}
	}
	if ns == nil {
		return d.DialContext(ctx, transport, address.String())
	}
	return ns.Dial(ctx, d, transport, address.String())
}

// bind gives a socket as much of a binding as can hold on the way to an address, which a rule may have chosen.
func bind(fd int, binding model.Binding, to netip.Addr) error {
	var errs []error
	set := func(level, name int, value uint32) {
		if value != 0 {
			errs = append(errs, os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, level, name, int(int32(value)))))
		}
	}
	// Nothing leads from loopback to another host, or from another link to loopback.
	if binding.Source.IsLoopback() && !to.IsLoopback() {
		binding.Source = netip.Addr{}
	}
	if binding.Link != loopbackLink && !to.IsLoopback() {
		set(unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, binding.Link)
	}
	set(unix.SOL_SOCKET, unix.SO_MARK, binding.Mark)
	var source unix.Sockaddr
	if to.Is4() {
		if set(unix.IPPROTO_IP, unix.IP_TOS, uint32(binding.TOS)); binding.Source.Is4() {
			source = &unix.SockaddrInet4{Addr: binding.Source.As4()}
		}
	} else if set(unix.IPPROTO_IPV6, unix.IPV6_TCLASS, uint32(binding.TOS)); binding.Source.Is6() {
		source = &unix.SockaddrInet6{Addr: binding.Source.As16()}
	}
	if source != nil {
		// The port is left to connect(2), which can use one for many destinations.
		set(unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1)
		errs = append(errs, os.NewSyscallError("bind", unix.Bind(fd, source)))
	}
	return errors.Join(errs...)
}
