package doctor

import "shunt/daemon"

// lease asks the kernel, so it works with a daemon that is gone or has hung.
func (e *examination) lease() Check {
	switch held, err := daemon.LeaseInForce(e.RunDir); {
	case err != nil:
		return failure(err, "allow bpf(2) and access to the run folder")
	case held == nil:
		return passed("there is none, so steering does not end by itself")
	case held.Expired:
		return warning("it "+held.String(), `start a daemon that can read the cluster, or stop all steering with "shunt cleanup"`)
	default:
		return passed("it " + held.String())
	}
}
