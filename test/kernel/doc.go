// Package kernel tests the eBPF programs, the loader and the tables together, with real sockets.
//
// The tests run no command, so that one static binary also runs in the virtual machine of
// "make test-kernel". Each moves the whole process into a cgroup of its own, so none is parallel.
package kernel
