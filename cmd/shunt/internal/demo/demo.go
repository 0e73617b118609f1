// Package demo is the tour of "shunt demo".
//
// It runs as three processes of the one binary. The first makes a cgroup and a
// folder, and removes them at the end. The second, in network and mount
// namespaces of its own, runs the backends and a daemon, and tells the story.
// The third is started by "shunt exec" for each step, and sends the traffic.
//
// A page is served by the first, which stays in the user's network namespace.
// The daemon's socket is a file, and so within its reach.
package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"shunt/internal/cgroup"
)

// StageFlag is the flag by which the demo tells its own processes apart.
const StageFlag = "stage"

const (
	stageTour   = "tour"
	stageProbe  = "probe"
	stageClient = "client"

	cgroupVariable = "SHUNT_CGROUP"
	folderVariable = "DEMO_FOLDER"
	pageVariable   = "DEMO_PAGE"
)

// Page is the server of "shunt ui".
type Page interface {
	URL() string
	Serve(ctx context.Context, runDir string) error
}

// Run is the demo if stage is empty, and otherwise one of its parts. With a page, the traffic goes on until the context ends.
func Run(ctx context.Context, stage string, page Page, stdin io.Reader, stdout io.Writer) error {
	switch stage {
	case stageTour:
		return runTour(ctx, os.Getenv(folderVariable), stdout)
	case stageProbe:
		return runProbe(ctx, os.Getenv(folderVariable))
	case stageClient:
		return runClient(ctx, stdin, stdout)
	}
	if os.Geteuid() != 0 {
		return errors.New(`the demo loads eBPF programs, which needs root: run "sudo shunt demo"`)
	}
	root, err := cgroup.Mount()
	if err != nil {
		return err
	}
	return isolate(ctx, stageTour, root, os.TempDir(), page, stdout)
}

// isolate runs a stage with namespaces of its own, with a new cgroup in root to steer, and with its files below folder.
func isolate(ctx context.Context, stage, root, folder string, page Page, stdout io.Writer) (err error) {
	steered, err := os.MkdirTemp(root, "shunt-demo-")
	if err != nil {
		return fmt.Errorf("create a cgroup: %w", err)
	}
	defer func() { err = errors.Join(err, cgroup.Destroy(steered)) }()
	dir, err := os.MkdirTemp(folder, "shunt-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	// The pins live in the tour's mount namespace, so however it ends, they go with it.
	tour := shunt(ctx, "demo", "--"+StageFlag, stage)
	tour.Env = []string{
		cgroupVariable + "=" + steered, folderVariable + "=" + dir, "SHUNT_RUN_DIR=" + dir + "/run", "SHUNT_SETTINGS=" + os.DevNull,
		"SHUNT_CGROUP_ROOT=" + root, "NO_COLOR=" + os.Getenv("NO_COLOR"), "TERM=" + os.Getenv("TERM"), "GODEBUG=" + os.Getenv("GODEBUG"),
	}
	tour.SysProcAttr.Unshareflags = syscall.CLONE_NEWNET | syscall.CLONE_NEWNS
	tour.Stdout = stdout
	if page != nil {
		serving, stop := context.WithCancel(ctx)
		served := make(chan error)
		go func() { served <- page.Serve(serving, dir+"/run") }()
		defer func() {
			stop()
			err = errors.Join(err, <-served)
		}()
		tour.Env = append(tour.Env, pageVariable+"="+page.URL())
	}
	switch err = run(tour); {
	case ctx.Err() != nil && page != nil:
		return nil
	case ctx.Err() != nil:
		return errors.New("interrupted")
	case errors.Is(err, syscall.EPERM):
		return errors.New("the demo cannot create a network namespace: it needs CAP_SYS_ADMIN")
	}
	return err
}

// shunt returns a command of this binary that does not outlive this process.
func shunt(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Args[0] = "shunt"
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

// self is this binary, even if its file has been replaced.
const self = "/proc/self/exe"

// run returns what a failed command complained of as its error.
func run(cmd *exec.Cmd) error {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	err := cmd.Run()
	if err != nil && stderr.Len() > 0 {
		return errors.New(strings.TrimPrefix(strings.TrimSpace(stderr.String()), "shunt: "))
	}
	return err
}
