//go:build systemd

// Package systemd tests the .deb on machines whose first process is a real systemd. "make test-systemd" runs it.
package systemd

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"shunt/internal/cgroup"
	"shunt/internal/sandbox"
	"shunt/test/harness"
	"shunt/test/internal/enclosure"
)

var (
	cache          = flag.String("cache", "", "the folder with the unpacked system and the packages")
	releasedCommit = flag.String("released", "", "the commit of the last release")
)

// programs are what the test binary does in place of the tests, by its first argument.
// A machine has the binary as testProgram, and a test's file may add to these in its init function.
var programs = map[string]func(args []string) error{
	initArgument:           initMachine,
	harness.ClientArgument: func([]string) error { harness.RunClient(); return nil },
}

func TestMain(m *testing.M) {
	var code int
	var err error
	if len(os.Args) > 1 && programs[os.Args[1]] != nil {
		err = programs[os.Args[1]](os.Args[2:])
	} else if flag.Parse(); *cache == "" || os.Geteuid() != 0 {
		err = errors.New(`these tests need root and the packages: run "make test-systemd"`)
	} else if os.Getpid() != 1 {
		code, err = runEnclosed()
	} else if err = mountEnclosure(); err == nil {
		code = m.Run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// runEnclosed runs the tests as the first process of new namespaces, so that the kernel ends every machine when they end.
func runEnclosed() (code int, err error) {
	root, err := cgroup.Mount()
	if err != nil {
		return 0, err
	}
	prefix := filepath.Join(root, "shunt-systemd-of-")
	enclosure.Sweep(prefix)
	group := &sandbox.Cgroup{Path: fmt.Sprint(prefix, os.Getpid())}
	if err := os.MkdirAll(group.Path, 0o755); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, group.Close()) }()

	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	runtime.LockOSThread() // Pdeathsig follows the thread, not the process.
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: enclosure.Namespaces | syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := group.Start(cmd); err != nil {
		return 0, fmt.Errorf("start the tests in new namespaces: %w", err)
	}
	go func() {
		<-interrupted
		_ = cmd.Process.Kill() // It may have ended already.
	}()
	if err := cmd.Wait(); !cmd.ProcessState.Exited() {
		return 0, err
	}
	return cmd.ProcessState.ExitCode(), nil
}

// mountEnclosure gives the tests a /run of their own, which holds the machines' disks.
func mountEnclosure() error {
	syscall.Umask(0o022)
	var m enclosure.Mounter
	m.Isolate()
	m.Carry(*cache, cacheMount, func() { m.Tmpfs("/run", "755") })
	m.ReadOnly(cacheMount, 0)
	m.Kernel()
	m.Do("copy the test binary", func() error {
		program, err := os.ReadFile("/proc/self/exe")
		return errors.Join(err, os.WriteFile(testBinary, program, 0o755))
	})
	m.Do("set TMPDIR", func() error { return os.Setenv("TMPDIR", "/run") })
	return m.Err
}
