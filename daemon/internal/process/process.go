// Package process reads what /proc says of other processes. What it cannot read is empty.
package process

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
)

func read(pid int, file, separator string) []string {
	data, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	if len(data) == 0 {
		return nil
	}
	return strings.Split(strings.TrimSuffix(string(data), separator), separator)
}

// Name returns the name of a process's program.
func Name(pid int) string { return strings.Join(read(pid, "comm", "\n"), "\n") }

// Args returns a process's command line.
func Args(pid int) []string { return read(pid, "cmdline", "\x00") }

// Variable returns one of those that a process was started with.
func Variable(pid int, name string) string {
	for _, variable := range read(pid, "environ", "\x00") {
		if value, ok := strings.CutPrefix(variable, name+"="); ok {
			return value
		}
	}
	return ""
}

// Unit returns the innermost systemd service that a process is in.
func Unit(pid int) string {
	for _, line := range read(pid, "cgroup", "\n") {
		if path, ok := strings.CutPrefix(line, "0::"); ok {
			for _, name := range slices.Backward(strings.Split(path, "/")) {
				if strings.HasSuffix(name, ".service") {
					return name
				}
			}
		}
	}
	return ""
}

// Holding returns a process that has an argument and holds a lock on a file, or 0.
// /proc/locks names only the process that took the lock, which may have passed it on.
func Holding(path, argument string) int {
	file, err := os.Stat(path)
	if err != nil {
		return 0
	}
	all, _ := os.ReadDir("/proc")
	for _, entry := range all {
		pid, _ := strconv.Atoi(entry.Name())
		if pid == 0 || !slices.Contains(Args(pid), argument) {
			continue
		}
		fds, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
		for _, fd := range fds {
			if open, err := os.Stat(fmt.Sprintf("/proc/%d/fd/%s", pid, fd.Name())); err == nil && os.SameFile(file, open) &&
				slices.ContainsFunc(read(pid, "fdinfo/"+fd.Name(), "\n"), func(line string) bool { return strings.HasPrefix(line, "lock:") }) {
				return pid
			}
		}
	}
	return 0
}
