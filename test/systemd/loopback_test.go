//go:build systemd

package systemd

import "testing"

// The daemon can find a unit's namespace before systemd has brought its loopback up. Here that waits for the test.
func TestALateLoopbackGetsItsIPv6Listener(t *testing.T) {
	s := startService(boot(t), current)
	s.write("/etc/shunt/rules/late.yaml", workload("late", "unit: late"))
	s.run("systemctl reload shunt; ip netns add late; systemd-run --unit=late -p NetworkNamespacePath=/run/netns/late sleep infinity")
	s.await("shunt get workloads | grep late; ss -N late -Hlun | grep .")
	s.run("ip -n late link set lo up")
	s.await("ss -N late -Hltn | grep -F '[::1]'")
}
