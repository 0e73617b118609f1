// Command vm is the first process of the machine that boot.sh starts.
// It runs the kernel tests with its own arguments, prints their verdict, and powers off.
package main

import (
	"fmt"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"
)

func main() {
	if os.Getpid() != 1 {
		fmt.Fprintln(os.Stderr, `this is the init of a virtual machine: run "make test-kernel"`)
		os.Exit(2)
	}
	if err := runTests(); err != nil {
		fmt.Println("vm: failed:", err)
	} else {
		fmt.Println("vm: passed")
	}
	_ = unix.IoctlSetInt(1, unix.TCSBRK, 1) // Waits for the console to drain.
	_ = unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF)
}

func runTests() error {
	for _, m := range [][2]string{{"proc", "/proc"}, {"sysfs", "/sys"}, {"cgroup2", "/sys/fs/cgroup"}, {"devtmpfs", "/dev"}, {"tmpfs", "/tmp"}} {
		if err := os.MkdirAll(m[1], 0o755); err != nil {
			return err
		}
		if err := unix.Mount(m[0], m[1], m[0], 0, ""); err != nil {
			return fmt.Errorf("mount %s: %w", m[1], err)
		}
	}
	version, err := os.ReadFile("/proc/version")
	if err != nil {
		return err
	}
	fmt.Printf("vm: %s", version)
	tests := exec.Command("/kernel.test", os.Args[1:]...)
	tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
	return tests.Run()
}
