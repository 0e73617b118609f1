package enclosure

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// CgroupRoot is where Kernel mounts the cgroup tree.
const CgroupRoot = "/sys/fs/cgroup"

// Mounter changes the mounts of a new namespace. After an error it does no more.
type Mounter struct{ Err error }

// Do takes any step.
func (m *Mounter) Do(what string, f func() error) {
	if m.Err == nil {
		if err := f(); err != nil {
			m.Err = fmt.Errorf("%s: %w", what, err)
		}
	}
}

// Mount is mount(2).
func (m *Mounter) Mount(source, target, kind string, flags uintptr, options string) {
	m.Do("mount "+target, func() error { return unix.Mount(source, target, kind, flags, options) })
}

// Unmount detaches a mount, and all below it.
func (m *Mounter) Unmount(path string) {
	m.Do("unmount "+path, func() error { return unix.Unmount(path, unix.MNT_DETACH) })
}

// Mkdir makes a folder and its parents.
func (m *Mounter) Mkdir(path string) {
	m.Do("make "+path, func() error { return os.MkdirAll(path, 0o755) })
}

// Propagate makes a mount, and all below it, private or shared.
func (m *Mounter) Propagate(path string, how uintptr) { m.Mount("", path, "", unix.MS_REC|how, "") }

// Bind makes a file or folder appear at a target too.
func (m *Mounter) Bind(source, target string) { m.Mount(source, target, "", unix.MS_BIND, "") }

// Tmpfs mounts an empty one.
func (m *Mounter) Tmpfs(target, mode string) { m.Mount("tmpfs", target, "tmpfs", 0, "mode="+mode) }

// ReadOnly makes a mount so, with the flags of mount_setattr(2).
func (m *Mounter) ReadOnly(path string, flags uint) {
	m.Do("make "+path+" read-only", func() error {
		return unix.MountSetattr(unix.AT_FDCWD, path, flags, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	})
}

// Carry makes a folder appear at a target, after a change that may hide it.
func (m *Mounter) Carry(source, target string, change func()) {
	tree := -1
	m.Do("open "+source, func() (err error) {
		tree, err = unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
		return err
	})
	defer unix.Close(tree)
	change()
	m.Mkdir(target)
	m.Do("mount "+target, func() error { return unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH) })
}

// Isolate cuts the mounts off from the parent's. It comes before any other change.
func (m *Mounter) Isolate() {
	if m.Err == nil && os.Getpid() != 1 {
		m.Err = errors.New("this is not the first process of new namespaces")
	}
	m.Propagate("/", unix.MS_PRIVATE)
}

// Kernel shows the namespaces' own processes, devices and cgroups. Of the kernel's settings, only the network's can be changed.
func (m *Mounter) Kernel() {
	for _, path := range []string{"/proc", "/sys"} {
		if entries, _ := os.ReadDir(path); len(entries) > 0 { // A new root has neither mounted.
			m.Unmount(path)
		}
		m.Mkdir(path)
	}
	m.Mount("proc", "/proc", "proc", 0, "")
	m.Bind("/proc/sys", "/proc/sys")
	m.Bind("/proc/sys/net", "/proc/sys/net")
	m.ReadOnly("/proc/sys", 0)
	m.Mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY, "")
	m.Mount("cgroup2", CgroupRoot, "cgroup2", 0, "")
}

// BPFFS mounts an empty one, where systemd would.
func (m *Mounter) BPFFS() { m.Mount("bpf", "/sys/fs/bpf", "bpf", 0, "mode=700") }

// Sysctl hides one of the machine's settings behind a file in /run.
func (m *Mounter) Sysctl(name, value string) {
	file := "/run/sysctl/" + name
	m.Mkdir(filepath.Dir(file))
	m.Do("write "+file, func() error { return os.WriteFile(file, []byte(value+"\n"), 0o644) })
	m.Bind(file, "/proc/sys/"+name)
}
