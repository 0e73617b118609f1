package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"shunt/internal/bpffs"
)

// Check returns one sentence on why this process cannot load the programs, or nil.
func Check() error { return errors.Join(CheckCapabilities(), CheckKernel()) }

// CheckKernel tests the kernel's version.
func CheckKernel() error {
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return err
	}
	release := unix.ByteSliceToString(name.Release[:])
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor)
	// Enterprise Linux 9 says 5.14, and has the later features.
	if major < 5 || major == 5 && minor < 15 && !strings.Contains(release, ".el9") {
		return fmt.Errorf("shunt needs Linux 5.15 or later, and this is %s", release)
	}
	return nil
}

// CheckCapabilities tests this process's privileges. CAP_SYS_ADMIN includes CAP_BPF and CAP_PERFMON.
func CheckCapabilities() error {
	var data [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0]); err != nil {
		return fmt.Errorf("read capabilities: %w", err)
	}
	var missing []string
	if data[0].Effective&(1<<unix.CAP_SYS_ADMIN) == 0 {
		missing = append(missing, "CAP_SYS_ADMIN")
	}
	if data[0].Effective&(1<<unix.CAP_NET_ADMIN) == 0 {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	if len(missing) > 0 {
		return fmt.Errorf("steering needs %s: run shunt as root, or grant that", strings.Join(missing, " and "))
	}
	return nil
}

// Rejection is a program that the kernel's verifier did not accept.
type Rejection struct {
	// Log is all that the verifier said.
	Log []string
}

func (r *Rejection) Error() string {
	const hint = "this kernel lacks a feature that shunt's programs need (--log-level=debug prints the verifier's log)"
	for i := len(r.Log) - 1; i >= 0; i-- {
		if line := r.Log[i]; line != "" && !strings.HasPrefix(line, "processed ") {
			return hint + ": " + line
		}
	}
	return hint
}

func explain(action string, err error) error {
	verifier, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case rejected && len(verifier.Log) > 0:
		return &Rejection{verifier.Log}
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("cannot %s: the kernel denies bpf(2) here, as a user namespace, a seccomp profile or lockdown makes it do", action)
	case errors.Is(err, unix.ENOSYS), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("cannot %s: the kernel must be built with CONFIG_BPF_SYSCALL and CONFIG_CGROUP_BPF: %w", action, err)
	}
	return fmt.Errorf("%s: %w", action, err)
}

func mountPins(dir string) error {
	// A folder cannot be made in sysfs, so the usual place gets its bpffs first.
	const usual = "/sys/fs/bpf"
	at := dir
	if isBelow(dir, usual) {
		at = usual
	}
	if err := os.MkdirAll(at, 0o700); err != nil {
		return fmt.Errorf("create the folder for pins: %w", err)
	}
	if !bpffs.Is(at) {
		if err := unix.Mount("shunt", at, "bpf", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0700"); err != nil {
			return fmt.Errorf("cannot mount a bpffs at %s (%w): mount one, and give a folder of it to --bpffs", at, err)
		}
	}
	return os.MkdirAll(dir, 0o700)
}

func isLayout(name string) bool {
	number, ok := strings.CutPrefix(name, "v")
	_, err := strconv.ParseUint(number, 10, 32)
	return ok && err == nil
}

// Remove detaches the programs, and removes shunt's pins and no others. With
// unmount, a bpffs that is mounted at the folder goes too.
func Remove(pins string, unmount bool) error {
	entries, err := os.ReadDir(pins)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	errs := []error{err}
	if bpffs.Is(pins) {
		errs = append(errs, (&Programs{pins: pins}).pruneLinks(), RemoveInbound(pins))
		_ = os.Remove(filepath.Join(pins, linksDir)) // It stays if it holds anything else.
		for _, entry := range entries {
			if isLayout(entry.Name()) {
				errs = append(errs, os.RemoveAll(filepath.Join(pins, entry.Name())))
			}
		}
	}
	if unmount && bpffs.Is(pins) && !bpffs.Is(filepath.Dir(pins)) {
		errs = append(errs, unix.Unmount(pins, unix.MNT_DETACH))
	}
	_ = os.Remove(pins) // It stays if it holds anything else.
	return errors.Join(errs...)
}
