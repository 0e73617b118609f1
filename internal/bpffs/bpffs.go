// Package bpffs gives a container a bpffs that outlasts it, on a node that has mounted none.
//
// A bpffs lasts while it is mounted anywhere. So it is mounted for the node's first
// process, and that mount is then copied into the container, which needs no propagation.
package bpffs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"golang.org/x/sys/unix"
)

// temporaryMark is a folder in a bpffs that only one container has.
const temporaryMark = "shunt-temporary"

// What a temporary bpffs means, and what to do about it.
const (
	Consequence = "the pins are on a bpffs of this container's own, so steering ends with the container, and no other can take over from it"
	Remedy      = `run "mount -t bpf bpf /sys/fs/bpf" on the node, or allow the pod CAP_SYS_CHROOT and hostPID; then delete the pod`
)

// Is reports whether a path lies in a bpffs.
func Is(path string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(path, &stat) == nil && uint32(stat.Type) == unix.BPF_FS_MAGIC
}

// Temporary reports whether a folder of pins is on a bpffs that Provide could mount only for this container.
func Temporary(pins string) bool {
	_, err := os.Stat(filepath.Join(filepath.Dir(pins), temporaryMark))
	return pins != "" && err == nil
}

// Node is the machine around a container.
type Node struct {
	// PID is a process whose mounts last: 1, if the container shares the node's processes.
	PID int
	// Dir is where the node's bpffs belongs, as that process sees it. Empty means that there is no such node.
	Dir string
}

// Provide sees to it that the parent of pins is on a bpffs: the node's, which it mounts
// if need be. Failing that it mounts a temporary one, and returns why. It mounts over no folder that
// is in use: if the parent is, it only returns why, and leaves the temporary one to the daemon.
func (n Node) Provide(pins string) (whyTemporary, err error) {
	at := filepath.Dir(pins)
	if whyTemporary = n.borrow(pins, true); whyTemporary == nil || inUse(at, pins) != nil {
		return whyTemporary, nil
	}
	if err := mount(at); err != nil {
		return nil, fmt.Errorf("%s is on no bpffs, and none can be mounted on the node (%w) or here (%w): mount one at %s on the node", at, whyTemporary, err, n.Dir)
	}
	return whyTemporary, os.Mkdir(filepath.Join(at, temporaryMark), 0o700)
}

// Reach is Provide for pins that exist already, if any do: it mounts no new bpffs.
func (n Node) Reach(pins string) {
	_ = n.borrow(pins, false) // What cannot be reached now was not by the daemon either.
}

// borrow mounts the node's bpffs at the parent of pins, unless one is there.
func (n Node) borrow(pins string, create bool) error {
	at := filepath.Dir(pins)
	if n.Dir == "" || pins == "" || Is(at) || Is(pins) {
		return nil
	}
	if err := inUse(at, pins); err != nil {
		return err
	}
	tree := -1
	err := n.visit(func() (err error) {
		if !Is(n.Dir) && !create {
			return errors.New("the node has no bpffs")
		} else if !Is(n.Dir) {
			if err := inUse(n.Dir, pins); err != nil {
				return err
			}
			if err := mount(n.Dir); err != nil {
				return err
			}
		}
		tree, err = unix.OpenTree(unix.AT_FDCWD, n.Dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
		return os.NewSyscallError("open_tree", err)
	})
	if err != nil {
		return err
	}
	defer unix.Close(tree)
	return os.NewSyscallError("move_mount", unix.MoveMount(tree, "", unix.AT_FDCWD, at, unix.MOVE_MOUNT_F_EMPTY_PATH))
}

// inUse returns an error if a mount on a folder would hide more than a mount point for pins.
func inUse(dir, pins string) error {
	entries, _ := os.ReadDir(dir) // The mount reports a folder that is missing.
	for _, entry := range entries {
		if entry.Name() != filepath.Base(pins) {
			return fmt.Errorf("a bpffs at %s would hide %s", dir, entry.Name())
		}
	}
	return nil
}

func mount(at string) error {
	if err := unix.Mount("bpf", at, "bpf", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0700"); err != nil {
		return &os.PathError{Op: "mount a bpffs at", Path: at, Err: err}
	}
	return nil
}

// visit calls f in the node's mount namespace.
func (n Node) visit(f func() error) error {
	path := fmt.Sprintf("/proc/%d/ns/mnt", n.PID)
	theirs, err := os.Readlink(path)
	if err != nil {
		return err
	}
	if ours, _ := os.Readlink("/proc/self/ns/mnt"); ours == theirs {
		return errors.New("the container does not share the node's processes")
	}
	namespace, err := os.Open(path)
	if err != nil {
		return err
	}
	defer namespace.Close()
	return onSpareThread(func() error {
		// Only a thread with a root folder of its own may change its mount namespace.
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		if err := unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNS); err != nil {
			return fmt.Errorf("entering the node's mount namespace needs CAP_SYS_ADMIN and CAP_SYS_CHROOT: %w", err)
		}
		return f()
	})
}

// onSpareThread calls f on a thread that ends with it. That is never the first, which cannot end, and which /proc/self shows.
func onSpareThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			defer runtime.UnlockOSThread()
			result <- onSpareThread(f)
			return
		}
		result <- f()
	}()
	return <-result
}
