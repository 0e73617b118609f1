// Package sandbox makes throwaway cgroups and network namespaces, in which
// tests and the demo steer real traffic without touching the machine's own.
// It needs root, and no external command.
package sandbox

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"shunt/internal/cgroup"
)

// OwnCgroup returns the cgroup2 folder of this process.
func OwnCgroup() (string, error) {
	root, err := cgroup.Mount()
	if err != nil {
		return "", err
	}
	groups, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(groups)) {
		if path, ok := strings.CutPrefix(line, "0::"); ok {
			return filepath.Join(root, strings.TrimSuffix(path, "\n")), nil
		}
	}
	return "", errors.New("this process is in no cgroup2 group")
}

// Cgroup is a cgroup2 folder that this process made.
type Cgroup struct {
	Path string
}

// NewCgroup makes an empty cgroup at the top of the tree. Its name is the prefix and a random number.
func NewCgroup(prefix string) (*Cgroup, error) {
	root, err := cgroup.Mount()
	if err != nil {
		return nil, err
	}
	path, err := os.MkdirTemp(root, prefix+"-")
	if err != nil {
		return nil, fmt.Errorf("make a cgroup: %w", err)
	}
	return &Cgroup{path}, os.Chmod(path, 0o755)
}

// Child makes a cgroup below c. The name may have several parts.
func (c *Cgroup) Child(name string) (*Cgroup, error) {
	path := filepath.Join(c.Path, name)
	return &Cgroup{path}, os.MkdirAll(path, 0o755)
}

// Add moves a process into the cgroup. Its existing sockets stay where they were.
func (c *Cgroup) Add(pid int) error {
	return os.WriteFile(filepath.Join(c.Path, "cgroup.procs"), []byte(strconv.Itoa(pid)), 0)
}

// Start starts a command inside the cgroup.
func (c *Cgroup) Start(cmd *exec.Cmd) error {
	dir, err := os.Open(c.Path)
	if err != nil {
		return err
	}
	defer dir.Close()
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(dir.Fd())
	return cmd.Start()
}

// Close kills the processes in the cgroup and below it, and removes them all.
// The caller must not be among them. A cgroup that is already gone is no error.
func (c *Cgroup) Close() error {
	if kill, err := os.OpenFile(filepath.Join(c.Path, "cgroup.kill"), os.O_WRONLY, 0); err == nil {
		_, _ = kill.WriteString("1") // A survivor shows as EBUSY below.
		kill.Close()
	}
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		if err := removeCgroup(c.Path); !errors.Is(err, syscall.EBUSY) || time.Now().After(deadline) {
			return err
		}
	}
}

func removeCgroup(path string) error {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if entry.IsDir() && err == nil {
			err = removeCgroup(filepath.Join(path, entry.Name()))
		}
	}
	if err == nil {
		err = os.Remove(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
