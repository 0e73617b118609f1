package cluster

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"shunt/internal/sandbox"
)

// initReady is all that a first process writes, unless it fails.
const initReady = "ready\n"

// startInit starts the first process of new namespaces, and waits until it has set them up.
func startInit(cmd *exec.Cmd, in *sandbox.Cgroup, namespaces uintptr) (pid int, err error) {
	said, says, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer said.Close()
	cmd.Stdout, cmd.Stderr, cmd.Env, cmd.Dir = says, says, environment, "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: namespaces, Setsid: true}
	err = in.Start(cmd)
	says.Close()
	if err != nil {
		return 0, fmt.Errorf("start a process in new namespaces: %w", err)
	}
	go cmd.Process.Wait() //nolint:errcheck // It only ends by being killed.
	text, err := io.ReadAll(said)
	if string(text) != initReady {
		return 0, fmt.Errorf("set up new namespaces: %s", bytes.TrimSpace(text))
	}
	return cmd.Process.Pid, err
}

// InitEnclosure is the enclosure's first process. Unless it is lasting, it ends with its input.
func InitEnclosure(lasting bool) error {
	if err := mountEnclosure(); err != nil {
		return err
	}
	if !lasting {
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin)
			os.Exit(0)
		}()
	}
	return controlPlane.supervise()
}

// InitNode is a node's first process.
func InitNode(name string) error {
	n := NodeNamed(name)
	if err := n.mount(); err != nil {
		return err
	}
	return n.supervise()
}

// supervise keeps the host's services running, and reaps all orphans.
func (h host) supervise() error {
	if os.Getpid() != 1 {
		return fmt.Errorf("only the first process of a namespace may supervise %s", h.Name)
	}
	if err := syscall.Sethostname([]byte(h.Name)); err != nil {
		return err
	}
	log, err := h.Service("init").openLog()
	if err != nil {
		return err
	}
	fmt.Print(initReady)
	for _, stream := range []int{syscall.Stdout, syscall.Stderr} {
		if err := syscall.Dup3(int(log.Fd()), stream, 0); err != nil {
			return err
		}
	}
	running, started := map[int]Service{}, map[Service]time.Time{}
	for ; ; time.Sleep(100 * time.Millisecond) {
		for {
			var status syscall.WaitStatus
			pid, _ := syscall.Wait4(-1, &status, syscall.WNOHANG, nil)
			if pid <= 0 {
				break
			}
			if s, ok := running[pid]; ok {
				fmt.Printf("%s %s ended: code %d, signal %d\n", time.Now().UTC().Format(time.TimeOnly), s.name, status.ExitStatus(), status.Signal())
				delete(running, pid)
				os.Remove(s.pidFile())
			}
		}
		scripts, _ := filepath.Glob(h.Service("[^.]*").script())
		for _, script := range scripts {
			s := h.Service(filepath.Base(script))
			if _, isRunning := s.pid(); isRunning || time.Since(started[s]) < time.Second {
				continue
			}
			started[s] = time.Now()
			pid, err := s.spawn()
			if err != nil {
				return err
			}
			running[pid] = s
		}
	}
}

func (s Service) spawn() (pid int, err error) {
	log, err := s.openLog()
	if err != nil {
		return 0, err
	}
	defer log.Close()
	pid, err = syscall.ForkExec("/bin/sh", []string{"sh", s.script()},
		&syscall.ProcAttr{Env: environment, Files: []uintptr{os.Stdin.Fd(), log.Fd(), log.Fd()}})
	if err != nil {
		return 0, err
	}
	return pid, writeFile(s.pidFile(), strconv.Itoa(pid), 0o644)
}

func (s Service) pid() (pid string, isRunning bool) {
	text, err := os.ReadFile(s.pidFile())
	return string(text), err == nil
}
