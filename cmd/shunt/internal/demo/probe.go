package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// Probe steers one connection in the kernel and one request through the proxy, isolated as the tour is.
// Its cgroup is made in the root of a cgroup2 tree. Its files go in spare if there is no folder for temporary ones, as in a pod.
func Probe(ctx context.Context, root, spare string) error {
	folder := os.TempDir()
	for _, candidate := range []string{folder, spare, "/dev/shm"} {
		if unix.Access(candidate, unix.W_OK) == nil {
			folder = candidate
			break
		}
	}
	defer joinFirstCgroupNamespace()()
	return isolate(ctx, stageProbe, root, folder, nil, io.Discard)
}

// joinFirstCgroupNamespace puts the processes that this goroutine starts in the cgroup namespace of process 1, if it can.
// Where cgroup2 is mounted with nsdelegate, as by systemd, a pod's own namespace lets none move to a cgroup outside it.
func joinFirstCgroupNamespace() (leave func()) {
	runtime.LockOSThread()
	own, err := os.Open("/proc/thread-self/ns/cgroup")
	if err != nil {
		return runtime.UnlockOSThread
	}
	joined := false
	if first, err := os.Open("/proc/1/ns/cgroup"); err == nil {
		joined = unix.Setns(int(first.Fd()), unix.CLONE_NEWCGROUP) == nil
		first.Close()
	}
	return func() {
		defer own.Close()
		if !joined || unix.Setns(int(own.Fd()), unix.CLONE_NEWCGROUP) == nil {
			runtime.UnlockOSThread()
		}
	}
}

func runProbe(ctx context.Context, dir string) (err error) {
	var s stage
	if err := s.startBackends(); err != nil {
		return fmt.Errorf("start the backends: %w", err)
	}
	stop, err := s.startDaemon(ctx, dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()
	if got, err := s.send(ctx, order{Times: 1}); err != nil {
		return fmt.Errorf("the kernel did not steer a connection: %w", err)
	} else if got.Direct != 1 {
		return errors.New("a connection that the kernel steers did not go straight to its backend")
	}
	if got, err := s.send(ctx, order{Times: 1, Path: "/"}); err != nil {
		return fmt.Errorf("a request did not pass the proxy: %w", err)
	} else if got.Answers["v1"] != 1 {
		return fmt.Errorf("a request through the proxy got the wrong answer: %v", got.Answers)
	}
	return nil
}
