package keeper

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"syscall"
	"time"

	"shunt/daemon/internal/process"
	"shunt/daemon/internal/sdnotify"
)

const (
	// keeperVariable is set by the unit.
	keeperVariable = "SHUNT_KEEPER"
	// keptVariable is set for a daemon, to its keeper's process id.
	keptVariable = "SHUNT_KEPT_BY"
	// succeedVariable has the process ids of the service's main process, and of the child of that which starts the keeper.
	succeedVariable = "SHUNT_KEEPER_SUCCEEDS"

	packagedUnit = "shunt.service"
)

// Main runs the keeper, if that is what this "shunt run" is to be, and returns its exit code.
func Main(log *slog.Logger) (code int, isKeeper bool) {
	var unkept, parent int
	_, _ = fmt.Sscan(os.Getenv(succeedVariable), &unkept, &parent)
	_ = os.Unsetenv(succeedVariable)
	switch {
	case !sdnotify.Present():
		return 0, false
	case unkept == 0 && startedByUnkept():
		return report(log, detach()), true
	case unkept == 0 && (os.Getenv(keptVariable) != "" || os.Getenv(keeperVariable) != "1"):
		return 0, false
	}
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGUSR2, syscall.SIGPIPE)
	path, err := os.Executable()
	if err != nil {
		return report(log, err), true
	}
	k := &keeper{path: path, log: log, store: store{log, map[string]int{}}, events: make(chan event), wanted: true}
	if k.restore(); unkept != 0 {
		for os.Getppid() == parent {
			time.Sleep(time.Millisecond)
		}
		if err := k.adoptUnkept(unkept, false); err != nil {
			return report(log, err), true
		}
		k.store.mark(unkeptName + strconv.Itoa(unkept))
		k.announced = true
	}
	if err := errors.Join(sdnotify.Main(os.Getpid()), sdnotify.Status("Starting")); err != nil {
		log.Warn("cannot notify systemd", "error", err)
	}
	return k.run(signals), true
}

// startedByUnkept reports whether this process is the answer to SIGUSR2 of a daemon that is the service's main process.
func startedByUnkept() bool {
	parent := os.Getppid()
	if os.Getenv(keptVariable) == strconv.Itoa(parent) || process.Unit(os.Getpid()) != packagedUnit {
		return false
	}
	args := process.Args(parent)
	return len(args) > 0 && slices.Equal(args[1:], os.Args[1:]) && process.Name(parent) == process.Name(os.Getpid())
}

// detach starts the keeper as an orphan. systemd waits for a main process, and hears of its end, only if it is its parent.
func detach() error {
	path, err := os.Executable()
	if err != nil {
		return err
	}
	return again(path, fmt.Sprintf("%s=%d %d", succeedVariable, os.Getppid(), os.Getpid())).Start()
}

func report(log *slog.Logger, err error) (code int) {
	if err == nil {
		return 0
	}
	log.Error("cannot start the service's main process", "error", err)
	return exitRefused
}
