// Command vm is the first process of the machine that boot.sh starts.
// It runs the kernel tests with its own arguments, and then "shunt doctor". It prints their verdict, and powers off.
package main

import (
	"errors"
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
	if err := loadModules(); err != nil {
		return err
	}
	return errors.Join(run("/kernel.test", os.Args[1:]...), run("/shunt", "doctor"))
}

func loadModules() error {
	entries, err := os.ReadDir("/modules")
	if err != nil {
		return err
	}
	for _, entry := range entries {
		image, err := os.ReadFile("/modules/" + entry.Name())
		if err == nil {
			err = unix.InitModule(image, "")
		}
		if err != nil {
			return fmt.Errorf("load %s: %w", entry.Name(), err)
		}
	}
	return nil
}

func run(path string, args ...string) error {
	cmd := exec.Command(path, args...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}
