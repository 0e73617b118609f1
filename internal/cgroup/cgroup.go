// Package cgroup works with folders of the cgroup2 file system.
package cgroup

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Mount returns where the cgroup2 tree is mounted.
func Mount() (string, error) {
	candidates := []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"}
	mounts, _ := os.ReadFile("/proc/self/mounts")
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Fields(line); len(fields) > 2 && fields[2] == "cgroup2" {
			candidates = append(candidates, strings.ReplaceAll(fields[1], `\040`, " "))
		}
	}
	if i := slices.IndexFunc(candidates, Is); i >= 0 {
		return candidates[i], nil
	}
	return "", errors.New("no cgroup2 file system is mounted: boot with systemd.unified_cgroup_hierarchy=1, or mount one and give a folder of it to --cgroup")
}

// Unified returns the folder, or its cgroup2 tree if it holds those of a machine that has both versions.
func Unified(dir string) string {
	if dir != "" && !Is(dir) && Is(dir+"/unified") {
		return dir + "/unified"
	}
	return dir
}

// Is reports whether a path lies in a cgroup2 file system.
func Is(path string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(path, &stat) == nil && stat.Type == unix.CGROUP2_SUPER_MAGIC
}

// ID returns the number by which the kernel knows a cgroup. It is not used again before a reboot.
func ID(dir string) (uint64, error) {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return 0, &fs.PathError{Op: "find cgroup", Path: dir, Err: err}
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFDIR || !Is(dir) {
		return 0, fmt.Errorf("%s is not a folder of a cgroup2 file system", dir)
	}
	return stat.Ino, nil
}

// Populated reports whether any process lives in a cgroup or below it.
func Populated(dir string) bool {
	events, err := os.ReadFile(filepath.Join(dir, "cgroup.events"))
	if err != nil {
		// The root has no such file, and a want of descriptors must not pass for emptiness.
		return Is(dir)
	}
	return bytes.Contains(events, []byte("populated 1"))
}

// tree returns a cgroup and all below it, parents first.
func tree(dir string) (dirs []string) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, path)
		}
		return nil
	})
	return dirs
}

// IDs returns those of a cgroup and of all below it.
func IDs(dir string) (ids []uint64) {
	for _, dir := range tree(dir) {
		if id, err := ID(dir); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// Processes returns those in a cgroup and below it that this PID namespace can see.
func Processes(dir string) (pids []int) {
	for _, dir := range tree(dir) {
		pids = append(pids, Members(dir)...)
	}
	return pids
}

// Members returns the processes in a cgroup itself.
func Members(dir string) (pids []int) {
	list, _ := os.ReadFile(filepath.Join(dir, "cgroup.procs"))
	for field := range strings.FieldsSeq(string(list)) {
		if pid, _ := strconv.Atoi(field); pid > 0 {
			pids = append(pids, pid)
		}
	}
	return pids
}

// Holding returns the cgroup, at or below a folder, that a process is in, or "".
func Holding(dir string, pid int) string {
	for _, dir := range tree(dir) {
		if slices.Contains(Members(dir), pid) {
			return dir
		}
	}
	return ""
}

// Clean returns a cgroup's absolute path, with no symbolic link in it.
func Clean(dir string) (string, error) {
	if _, err := ID(dir); err != nil {
		return "", err
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

// Move puts a process into a cgroup.
func Move(pid int, dir string) error {
	return write(dir, "cgroup.procs", strconv.Itoa(pid))
}

func write(dir, name, text string) error {
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	return errors.Join(err, file.Close())
}

// Remove removes a cgroup and all below it. They must have no process. One that is gone is no error.
func Remove(dir string) error {
	for _, dir := range slices.Backward(tree(dir)) {
		if err := unix.Rmdir(dir); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENODEV) {
			return &fs.PathError{Op: "remove cgroup", Path: dir, Err: err}
		}
	}
	return nil
}

// Dissolve removes a cgroup and all below it. Their processes carry on in its parent.
func Dissolve(dir string) error {
	return removeAfter(dir, func() {
		for _, pid := range Processes(dir) {
			_ = Move(pid, filepath.Dir(dir))
		}
	})
}

// Destroy kills the processes in a cgroup and below it, and removes them all.
func Destroy(dir string) error {
	return removeAfter(dir, func() { _ = write(dir, "cgroup.kill", "1") })
}

// removeAfter tries for a while, since processes fork and take time to exit.
func removeAfter(dir string, empty func()) error {
	for deadline := time.Now().Add(5 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		empty()
		if err := Remove(dir); !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return err
		}
	}
}
