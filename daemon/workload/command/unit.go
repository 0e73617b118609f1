package command

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/daemon/internal/ipfilter"
	"shunt/daemon/internal/netns"
	"shunt/daemon/internal/registry"
	"shunt/daemon/internal/units"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
	"shunt/loader"
)

// Bind adds the flags of "shunt exec" to a set. The function that it returns checks them, and completes the Spec.
func (s *Spec) Bind(flags *pflag.FlagSet) (complete func() error) {
	var f units.Flags
	f.Bind(flags)
	return func() error {
		s.Caller, s.Ports, s.User, s.Wait, s.Required = f.Caller, f.Ports, f.User, f.Wait, f.Required
		return f.Check()
	}
}

func (s *Spec) warn(text string) {
	if s.Warn != nil {
		s.Warn(text)
	}
}

// steer has a service's command steered with its unit, and any other in a cgroup of its own.
func (s *Spec) steer(ctx context.Context) error {
	dir := rundir.Dir(s.RunDir)
	command := units.Command{
		Flags: units.Flags{Caller: s.Caller, Ports: s.Ports, Wait: s.Wait, Required: s.Required}, Dir: dir, Warn: s.warn,
		Alone: func(name, path string) error { return steerUnitAlone(dir, name, path, s.Caller) },
	}
	err := command.Steer(ctx)
	apart, ok := errors.AsType[*units.ApartError](err)
	if !ok {
		return err
	}
	if apart.Reason != "" && os.Geteuid() != 0 {
		return fmt.Errorf("only root can start a workload, and %w", apart)
	}
	filtered := ownFilteredUnit()
	if err := s.becomeWorkload(ctx, dir); err != nil {
		return err
	}
	if filtered != "" {
		s.warn("the command leaves " + filtered + ", and so its IPAddressDeny=")
	}
	return nil
}

// ownFilteredUnit returns the unit that this process is in, if that has an IP filter.
func ownFilteredUnit() string {
	root, errRoot := cgroup.Mount()
	own, errOwn := cgroup.Of(os.Getpid())
	if errRoot != nil || errOwn != nil || hasCallFilter() {
		return ""
	}
	if filter, _ := ipfilter.Read(root+own, nil); !filter.Restricts() {
		return ""
	}
	return cgroup.UnitOf(own)
}

// hasCallFilter reports whether this process has a seccomp filter, such as SystemCallFilter=, that may kill it for calling bpf(2).
func hasCallFilter() bool {
	mode, err := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0)
	return err == nil && mode != 0
}

// steerUnitAlone is enrolAlone for a unit, whose cgroup needs the programs too.
func steerUnitAlone(dir rundir.Dir, name, path string, caller model.Caller) error {
	steered, err := dir.Cgroup()
	if err != nil {
		return err
	}
	if hasCallFilter() {
		return errors.New("a system call filter is in force")
	}
	// A daemon that is starting would attach its own meanwhile. A unit that may not write here cannot tell.
	if lock, err := dir.LockAbandoned(); errors.Is(err, rundir.ErrLocked) {
		return err
	} else if err == nil {
		defer lock.Close()
	}
	ns, err := netns.Own()
	if err != nil {
		return err
	}
	var ids []uint64
	for above := path; cgroup.Is(above); above = filepath.Dir(above) {
		id, err := cgroup.ID(above)
		if err != nil {
			return err
		}
		ids = append(ids, id)
	}
	if len(ids) == 0 {
		return fmt.Errorf("%s is hidden from here", path)
	}
	record := registry.Record{
		Provider: registry.UnitProvider, CgroupID: ids[0], NetnsCookie: ns.Cookie, Workload: workload.Workload{Name: name, Cgroup: path, Caller: caller},
	}
	_ = record.Save(dir) // The next daemon finds the unit without it too, a moment later.
	if err := enrolAlone(steered.Pins, ns, record); err != nil {
		return err
	}
	return loader.SteerPinned(steered.Pins, path, ids)
}
