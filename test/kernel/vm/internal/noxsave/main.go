// Command noxsave runs user-mode Linux as on a processor that has no XSAVE.
//
// Version 6.1 has room for 2,696 bytes of a process's vector registers. With AMX the host wants more, and refuses to set them.
// If the first PTRACE_GETREGSET fails, it keeps only those of SSE. Its programs must then use no AVX.
package main

import (
	"log"
	"os"
	"os/exec"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

func main() {
	if len(os.Args) < 2 {
		log.Fatal("usage: noxsave COMMAND...")
	}
	program, err := exec.LookPath(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	const (
		load, equals, answer = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
		// Offsets in struct seccomp_data.
		number, firstArgument = 0, 16
	)
	filter := []unix.SockFilter{
		{Code: load, K: number},
		{Code: equals, K: unix.SYS_PTRACE, Jf: 3},
		{Code: load, K: firstArgument},
		{Code: equals, K: unix.PTRACE_GETREGSET, Jf: 1},
		{Code: answer, K: unix.SECCOMP_RET_ERRNO | uint32(unix.ENODEV)},
		{Code: answer, K: unix.SECCOMP_RET_ALLOW},
	}
	runtime.LockOSThread() // The filter is this thread's.
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0,
		uintptr(unsafe.Pointer(&unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}))); errno != 0 {
		log.Fatal("install a seccomp filter: ", errno)
	}
	log.Fatal(unix.Exec(program, os.Args[1:], os.Environ()))
}
