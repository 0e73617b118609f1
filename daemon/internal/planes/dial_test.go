package planes

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/model"
)

func TestLoopbackIsKeptOnlyOnTheWayToLoopback(t *testing.T) {
	binding := model.Binding{Source: netip.MustParseAddr("127.0.0.2")}
	for to, want := range map[string][4]byte{"127.0.0.1": binding.Source.As4(), "192.0.2.1": {}} {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
		if err == nil {
			defer unix.Close(fd)
			err = bind(fd, binding, netip.MustParseAddr(to))
		}
		if err != nil {
			t.Fatal(err)
		}
		if local, _ := unix.Getsockname(fd); local.(*unix.SockaddrInet4).Addr != want {
			t.Errorf("on the way to %s it is bound to %v", to, local)
		}
	}
}
