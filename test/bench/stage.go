package main

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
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
	ctx                 context.Context
	dir, self           string
	out                 io.Writer
	allowed             unix.CPUSet
	loadCore, proxyCore int
	// unsteered is the cgroup of the clients that no daemon steers.
	unsteered *sandbox.Cgroup
	// running has this process and all that it has started. backends are among them.
	running, backends []process
	// daemons counts those that have been started.
	daemons int
	undo    []func() error
	ratios  []ratio
}

func newStage(opts options) (s *stage, err error) {
	s = &stage{options: opts, out: os.Stdout, running: []process{process(os.Getpid())}}
	// SIGPIPE comes when the reader of the output has gone.
	s.ctx, _ = signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	if err := errors.Join(unix.SchedGetaffinity(0, &s.allowed), sandbox.RouteLocally()); err != nil {
		return nil, err
	}
	var cores []int
	for core := 0; len(cores) < s.allowed.Count(); core++ {
		if s.allowed.IsSet(core) {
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
	top, err := sandbox.NewCgroup("bench")
	if err == nil {
		s.undo = append(s.undo, top.Close)
		s.unsteered, err = top.Child("client")
	}
	if err := errors.Join(err, s.writeFiles()); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *stage) path(name string) string { return filepath.Join(s.dir, name) }

func (s *stage) write(name string, data []byte) error {
	return errors.Join(os.MkdirAll(filepath.Dir(s.path(name)), 0o755), os.WriteFile(s.path(name), data, 0o644))
}

func (s *stage) writeFiles() error {
	message := []byte(grpcMessage)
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
	if s.other != "" {
		fmt.Printf("The %s is %s: %s\n", other, s.other, firstLine(s.other, "--version"))
	}
	fmt.Printf("Proxies on core %d; load and backends on core %d. In brackets are 95%% confidence intervals.\n", s.proxyCore, s.loadCore)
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
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = s.dir, os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	// The second keeps the C library from shrinking the heap of a peer or a backend.
	cmd.Env = append(os.Environ(), "SHUNT_SETTINGS="+os.DevNull, "MALLOC_TRIM_THRESHOLD_=1073741824")
	return cmd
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
	p := process(cmd.Process.Pid)
	s.running = append(s.running, p)
	s.undo = append(s.undo, func() error {
		s.running = s.running[:len(s.running)-1]
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // It has been killed.
		return nil
	})
	return p, nil
}

// startServer starts a backend.
func (s *stage) startServer(ns *sandbox.Netns, cmd *exec.Cmd) error {
	p, err := s.start(ns, cmd)
	s.backends = append(s.backends, p)
	s.undo = append(s.undo, func() error {
		s.backends = s.backends[:len(s.backends)-1]
		return nil
	})
	return err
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

// usualSlack is the kernel's default.
const usualSlack = 50 * time.Microsecond

// setTimerSlack lets the timers of all its threads be late by so much.
func (p process) setTimerSlack(slack time.Duration) error {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", p))
	errs := []error{err}
	for _, thread := range threads {
		err := os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", fmt.Append(nil, int64(slack)), 0)
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ESRCH) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// holds reports whether one of its descriptors links to a name.
func (p process) holds(name string) bool {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p))
	return slices.ContainsFunc(files, func(file string) bool {
		target, _ := os.Readlink(file)
		return target == name
	})
}

func (s *stage) until(what string, ready func() bool) error {
	for deadline := time.Now().Add(time.Minute); !ready(); time.Sleep(10 * time.Millisecond) {
		if s.ctx.Err() != nil || time.Now().After(deadline) {
			return errors.New("gave up waiting for " + what)
		}
	}
	return nil
}

func (s *stage) nginx(config string) []string {
	return []string{"nginx", "-e", "stderr", "-p", s.dir, "-c", config}
}

func (s *stage) startBackend() error {
	if err := s.startServer(nil, s.pinned(s.loadCore, s.nginx("backend.conf")...)); err != nil {
		return err
	}
	return s.until("the backend", func() bool { return get("http://10.1.0.1:8080/") == nil })
}

// startNginx needs the backend.
func (s *stage) startNginx() (process, error) {
	nginx, err := s.start(nil, s.pinned(s.proxyCore, s.nginx("nginx.conf")...))
	if err != nil {
		return 0, err
	}
	return nginx, s.until("nginx", func() bool { return get("http://10.2.0.2/") == nil })
}

// haproxy keeps the buffers that it frees. By default it hands them to malloc, which
// gives their pages back to the kernel, and it pays for that whenever its load swells again.
func (s *stage) haproxy(config string, variables ...string) *exec.Cmd {
	cmd := s.pinned(s.proxyCore, "haproxy", "-db", "-dMglobal", "-f", config)
	cmd.Env = append(cmd.Env, variables...)
	return cmd
}

// startHAProxy needs the backend.
func (s *stage) startHAProxy() (process, error) {
	haproxy, err := s.start(nil, s.haproxy("haproxy.cfg"))
	if err != nil {
		return 0, err
	}
	return haproxy, s.until("HAProxy", func() bool { return get("http://10.2.0.1/") == nil })
}
