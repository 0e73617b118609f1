package doctor

import (
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
)

var (
	busyPort     = regexp.MustCompile(`listen tcp\d? (\S+): .*address already in use`)
	missingRules = regexp.MustCompile(`cannot read rules from (.*?): `)
	outOfMemory  = []string{"want of memory", "out of memory", "cannot allocate memory", "SIGKILL", "/KILL", "signal: killed"}
)

// remedyFor says what to do about the error that a daemon ended with, under systemd or not.
func (e *examination) remedyFor(cause string, inUnit bool) string {
	has := func(words ...string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(cause, word) })
	}
	either := func(unit, other string) string {
		if inUnit {
			return unit
		}
		return other
	}
	file := e.File()
	if match := busyPort.FindStringSubmatch(cause); match != nil {
		if holder := portHolder(match[1]); holder != nil {
			return fmt.Sprintf("stop %s, which has the port, or set another metrics-addr in %s", holder, file)
		}
		return "nothing listens on the port now; if that changes, set another metrics-addr in " + file
	}
	if match := missingRules.FindStringSubmatch(cause); match != nil {
		switch _, err := os.Stat(match[1]); {
		case inUnit && (strings.HasPrefix(match[1], "/tmp/") || strings.HasPrefix(match[1], "/var/tmp/")):
			return "the service has a /tmp and a /var/tmp of its own: keep the rules elsewhere, and correct the setting config in " + file
		case err == nil:
			return "it is there now, so check only that the daemon may read it"
		}
		return "create " + match[1] + ", or correct the setting config in " + file
	}
	switch {
	case has("panic: ", "fatal error: ") && !has(outOfMemory...):
		return "this is a bug in shunt: report it, with the trace from " + either(`"journalctl -u shunt"`, "its log")
	case has(file, "unknown setting", "read settings", "name the rules to follow"):
		return "correct " + file
	case has("unknown flag", "unknown shorthand", "invalid argument \"", "SHUNT_"):
		return either(`correct ExecStart= or Environment=, which "systemctl cat shunt" shows`, "correct the command line, or the variable")
	case has("CAP_"):
		return either(`allow that in CapabilityBoundingSet=, and set no User=; "systemctl cat shunt" shows both`, "start it as root, or grant the capability")
	case has("step EXEC", "locate executable", "Failed to execute"):
		return "install the package again, or correct ExecStart="
	case has("Failed at step", "Failed to ", "Control process"):
		return `systemd did not get as far as shunt: correct the unit, which "systemctl cat shunt" shows`
	case has("read-only file system"):
		return either("the service can write only to /run/shunt and /var/log/shunt: use a path there, or add ReadWritePaths=", "use a path that can be written")
	case has("denies bpf", "operation not permitted", "permission denied", "verifier", "not supported", "SIGSYS", "bad system call"):
		return `the kernel has refused it: if the checks ebpf and steering pass, look at ` + either("the unit's SystemCallFilter= and CapabilityBoundingSet=, and ", "") + `"dmesg" for a denial`
	case has(outOfMemory...):
		return `look in "dmesg" for the out-of-memory killer` + either(", and at the unit's MemoryMax=", "")
	}
	return "remove that cause; " + either(`"journalctl -u shunt"`, "its log") + " has more"
}

type holder struct {
	pid  int
	name string
}

func (h *holder) String() string {
	if h.pid == 0 {
		return "a process that cannot be seen from here"
	}
	return fmt.Sprintf("%s (pid %d)", h.name, h.pid)
}

// portHolder returns who listens on a TCP address in this network namespace, or nil.
func portHolder(address string) *holder {
	const listening = 10 // TCP_LISTEN.
	host, port, _ := net.SplitHostPort(address)
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return nil
	}
	v4, _ := proc.NetTCP()  //nolint:staticcheck // Netlink, which it recommends, needs inet_diag, and a kernel may lack that.
	v6, _ := proc.NetTCP6() //nolint:staticcheck // As above.
	var sockets []string
	for _, s := range append(v4, v6...) {
		ip := net.ParseIP(host)
		overlaps := ip == nil || ip.IsUnspecified() || s.LocalAddr.IsUnspecified() || s.LocalAddr.Equal(ip)
		if s.St == listening && strconv.FormatUint(s.LocalPort, 10) == port && overlaps {
			sockets = append(sockets, fmt.Sprintf("socket:[%d]", s.Inode))
		}
	}
	if len(sockets) == 0 {
		return nil
	}
	all, _ := proc.AllProcs()
	// systemd, which comes first, may hold a copy for another.
	slices.SortFunc(all, func(a, b procfs.Proc) int { return b.PID - a.PID })
	for _, p := range all {
		if open, _ := p.FileDescriptorTargets(); slices.ContainsFunc(open, func(target string) bool { return slices.Contains(sockets, target) }) {
			name, _ := p.Comm()
			return &holder{p.PID, name}
		}
	}
	return &holder{}
}
