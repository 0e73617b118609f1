package main

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
)

//go:embed configs
var configs embed.FS

// stage is the benchmark's folder, cores and processes.
type stage struct {
	options
	ctx       context.Context
	dir, self string
	// runDir is that of the daemon that workloads start under, in dir.
	runDir              string
	loadCore, proxyCore int
	undo                []func() error
	ratios              []ratio
}

func newStage(opts options) (s *stage, err error) {
	s = &stage{options: opts, runDir: "run"}
	s.ctx, _ = signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	var allowed unix.CPUSet
	if err := errors.Join(unix.SchedGetaffinity(0, &allowed), sandbox.RouteLocally()); err != nil {
		return nil, err
	}
	var cores []int
	for core := 0; len(cores) < allowed.Count(); core++ {
		if allowed.IsSet(core) {
			cores = append(cores, core)
		}
	}
	if len(cores) < 2 {
		return nil, errors.New("the benchmark needs two cores")
	}
	s.loadCore, s.proxyCore = cores[0], cores[1]
	if s.self, err = os.Executable(); err != nil {
		return nil, err
	}
	if s.dir, err = os.MkdirTemp("", "shunt-bench-"); err != nil {
		return nil, err
	}
	s.undo = append(s.undo, func() error { return os.RemoveAll(s.dir) })
	return s, s.writeFiles()
}

func (s *stage) path(name string) string { return filepath.Join(s.dir, name) }

func (s *stage) write(name string, data []byte) error {
	return errors.Join(os.MkdirAll(filepath.Dir(s.path(name)), 0o755), os.WriteFile(s.path(name), data, 0o644))
}

func (s *stage) writeFiles() error {
	message := append([]byte{0, 0, 0, 0, 12}, "\n\nhello gRPC"...)
	key, err := selfSigned()
	errs := []error{
		err, s.write("tls.pem", key), s.write("www/reply", message), s.write("www/grpc/call", message),
		s.write("www/bytes/1k", make([]byte, 1<<10)), s.write("www/bytes/16k", make([]byte, 16<<10)), s.write("www/bulk/100m", make([]byte, 100<<20)),
	}
	entries, _ := configs.ReadDir("configs")
	for _, entry := range entries {
		text, _ := configs.ReadFile("configs/" + entry.Name())
		errs = append(errs, s.write(entry.Name(), bytes.ReplaceAll(text, []byte("FOLDER"), []byte(s.dir))))
	}
	return errors.Join(errs...)
}

func (s *stage) describe() {
	firstLine := func(name string, args ...string) string {
		out, _ := exec.Command(name, args...).CombinedOutput()
		line, _, _ := strings.Cut(string(out), "\n")
		line, _, _ = strings.Cut(line, " - ")
		return line
	}
	fmt.Printf("%s, Linux %s\n", strings.TrimPrefix(field("/proc/cpuinfo", "model name"), ": "), firstLine("uname", "-r"))
	fmt.Printf("%s; %s; %s\n", firstLine(s.shunt, "--version"), firstLine("haproxy", "-v"), firstLine("nginx", "-v"))
	fmt.Printf("Proxies on core %d; load and backends on core %d. Figures are medians, with the lowest and highest round.\n", s.proxyCore, s.loadCore)
}

// field returns the rest of the first line of a file that starts with a name.
func field(path, name string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if rest, ok := strings.CutPrefix(line, name); ok {
			return strings.TrimSpace(rest)
		}
	}
	return ""
}

// scoped undoes whatever f starts.
func (s *stage) scoped(f func() error) error {
	mark := len(s.undo)
	return errors.Join(f(), s.unwind(mark))
}

func (s *stage) close() error { return s.unwind(0) }

func (s *stage) unwind(mark int) error {
	var errs []error
	for _, undo := range slices.Backward(s.undo[mark:]) {
		errs = append(errs, undo())
	}
	s.undo = s.undo[:mark]
	return errors.Join(errs...)
}

// pinned returns a command that runs on one core, in the benchmark's folder.
func (s *stage) pinned(core int, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.ctx, "taskset", append([]string{"-c", strconv.Itoa(core)}, args...)...)
	cmd.Dir, cmd.Stderr = s.dir, os.Stderr
	cmd.Env = append(os.Environ(), "SHUNT_SETTINGS="+os.DevNull, "SHUNT_RUN_DIR="+s.path(s.runDir))
	return cmd
}

// load returns a command for the load's core. With steered, it is a workload of shunt.
func (s *stage) load(steered bool, args ...string) *exec.Cmd {
	if steered {
		args = append([]string{s.shunt, "exec", "--"}, args...)
	}
	return s.pinned(s.loadCore, args...)
}

// process is one that runs until its scope ends.
type process int

// start takes a nil namespace for the benchmark's own.
func (s *stage) start(ns *sandbox.Netns, cmd *exec.Cmd) (process, error) {
	start := cmd.Start
	if ns != nil {
		start = func() error { return ns.Do(cmd.Start) }
	}
	if err := start(); err != nil {
		return 0, err
	}
	s.undo = append(s.undo, func() error {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // It has been killed.
		return nil
	})
	return process(cmd.Process.Pid), nil
}

// cpu is the time that all its threads have run, in the kernel too.
func (p process) cpu() time.Duration {
	const wholeProcess = 2
	var t unix.Timespec
	_ = unix.ClockGettime(int32(^p<<3|wholeProcess), &t) // A process that has died fails its run.
	return time.Duration(t.Nano())
}

// status reads a number of /proc/PID/status. Sizes are in KiB.
func (p process) status(name string) float64 {
	n, _ := strconv.ParseFloat(strings.TrimSuffix(field(fmt.Sprintf("/proc/%d/status", p), name+":"), " kB"), 64)
	return n
}

func (s *stage) until(what string, ready func() bool) error {
	for deadline := time.Now().Add(time.Minute); !ready(); time.Sleep(10 * time.Millisecond) {
		if s.ctx.Err() != nil || time.Now().After(deadline) {
			return errors.New("gave up waiting for " + what)
		}
	}
	return nil
}

// startShunt runs the daemon with its defaults, and returns once it steers.
func (s *stage) startShunt(rules ...string) (process, error) {
	return s.startShuntIn(nil, "run", "127.0.0.1", rules...)
}

// startShuntIn takes the daemon's namespace, its run folder, and an address of its own that the benchmark can reach.
func (s *stage) startShuntIn(ns *sandbox.Netns, run, host string, args ...string) (process, error) {
	s.undo = append(s.undo, func() error {
		cleanup := exec.Command(s.shunt, "cleanup", "--settings", os.DevNull, "--run-dir", s.path(run))
		cleanup.Stderr = os.Stderr
		return cleanup.Run()
	})
	daemon, err := s.start(ns, s.pinned(s.proxyCore,
		append([]string{s.shunt, "run", "--log-level", "warn", "--run-dir", s.path(run), "--metrics-addr", host + ":15020"}, args...)...))
	if err != nil {
		return 0, err
	}
	return daemon, s.until("shunt", func() bool { return get("http://"+host+":15020/readyz") == nil })
}

func (s *stage) startNginx(core int, config, url string) (process, error) {
	nginx, err := s.start(nil, s.pinned(core, "nginx", "-e", "stderr", "-p", s.dir, "-c", config))
	if err != nil {
		return 0, err
	}
	return nginx, s.until(config, func() bool { return get(url) == nil })
}

func (s *stage) startBackend() error {
	_, err := s.startNginx(s.loadCore, "backend.conf", "http://10.1.0.1:8080/")
	return err
}

// startHAProxy needs the backend.
func (s *stage) startHAProxy() (process, error) {
	haproxy, err := s.start(nil, s.pinned(s.proxyCore, "haproxy", "-db", "-f", "haproxy.cfg"))
	if err != nil {
		return 0, err
	}
	return haproxy, s.until("HAProxy", func() bool { return get("http://10.2.0.1/") == nil })
}
