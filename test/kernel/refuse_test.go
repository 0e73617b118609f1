package kernel

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/config/plan"
	"shunt/loader"
)

// refusal is the error of a refused socket on this kernel. It goes by the
// version where it can, so that a probe which misses the helper fails the tests.
func refusal(m mode) unix.Errno {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	if slices.Compare([]int{major, minor}, []int{6, 1}) < 0 && !loader.CanSetErrno() {
		return oldestRefusal(m)
	}
	return unix.ECONNREFUSED
}

func oldestRefusal(m mode) unix.Errno {
	if m == tcp {
		return unix.ECONNREFUSED
	}
	return unix.EPERM
}

func TestRefusal(t *testing.T) {
	refusing := named("refusing", cluster())
	refusing.KernelAlgorithm, refusing.Refusal = model.OriginalDestination, "it needs a certificate"
	rules := []rule{
		decides("refuse", plan.Refuse),
		decides("no-endpoint", plan.Balance, cluster()),
		decides("no-destination", plan.Balance),
		decides("refusing-cluster", plan.Balance, refusing),
	}
	for oldest, errno := range map[bool]func(mode) unix.Errno{false: refusal, true: oldestRefusal} {
		t.Run(fmt.Sprint("oldest=", oldest), func(t *testing.T) {
			n := start(t, loader.Options{Oldest: oldest})
			serve(t, vip, vip6) // They would answer a socket that was left alone.
			everyWay(t, func(t *testing.T, s *socket, service, _ netip.AddrPort) {
				for _, r := range rules {
					n.apply(serviceAt(service, r))
					_, err := s.reach(service)
					failsWith(t, err, errno(s.mode))
					equal(t, r.Name, n.counts()[r.Name+" refused"], 1)
				}
			})
		})
	}
}
