package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"shunt/internal/cgroup"
)

// mounter changes the mounts of a new namespace. After an error it does no more.
type mounter struct{ err error }

func (m *mounter) do(what string, f func() error) {
	if m.err == nil {
		if err := f(); err != nil {
			m.err = fmt.Errorf("%s: %w", what, err)
		}
	}
}

func (m *mounter) mount(source, target, kind string, flags uintptr, options string) {
	m.do("mount "+target, func() error { return unix.Mount(source, target, kind, flags, options) })
}

func (m *mounter) mkdir(path string) {
	m.do("make "+path, func() error { return os.MkdirAll(path, 0o755) })
}

func (m *mounter) propagate(path string, how uintptr) { m.mount("", path, "", unix.MS_REC|how, "") }
func (m *mounter) bind(source, target string)         { m.mount(source, target, "", unix.MS_BIND, "") }
func (m *mounter) tmpfs(target, mode string)          { m.mount("tmpfs", target, "tmpfs", 0, "mode="+mode) }

func (m *mounter) readOnly(path string, flags uint) {
	m.do("make "+path+" read-only", func() error {
		return unix.MountSetattr(unix.AT_FDCWD, path, flags, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	})
}

// carry makes a folder appear at a target, after a change that may hide it.
func (m *mounter) carry(source, target string, change func()) {
	tree := -1
	m.do("open "+source, func() (err error) {
		tree, err = unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_RECURSIVE)
		return err
	})
	defer unix.Close(tree)
	change()
	m.mkdir(target)
	m.do("mount "+target, func() error { return unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH) })
}

// isolate cuts the mounts off from the parent's. It comes before any other change.
func (m *mounter) isolate() {
	m.do("isolate", func() error { return Unless(os.Getpid() == 1, "this is not the first process of new namespaces") })
	m.propagate("/", unix.MS_PRIVATE)
}

// kernel shows the namespaces' own processes, devices and cgroups. Of the kernel's settings, only the network's can be changed.
func (m *mounter) kernel() {
	for _, path := range []string{"/proc", "/sys"} {
		m.do("unmount "+path, func() error { return unix.Unmount(path, unix.MNT_DETACH) })
	}
	m.mount("proc", "/proc", "proc", 0, "")
	m.bind("/proc/sys", "/proc/sys")
	m.bind("/proc/sys/net", "/proc/sys/net")
	m.readOnly("/proc/sys", 0)
	m.mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY, "")
	m.mount("cgroup2", cgroupRoot, "cgroup2", 0, "")
}

const cgroupRoot = "/sys/fs/cgroup"

func mountEnclosure() error {
	program, err := os.Executable()
	m := mounter{err}
	m.isolate()
	m.carry(filepath.Dir(program), Tools, func() { m.tmpfs("/run", "755") })
	m.readOnly(Tools, 0)
	m.kernel()
	m.mkdir(Dir + "/tmp")
	return m.err
}

// kubeletSysctls hold for the whole machine, and the kubelet would set them. It finds them in files of the node's own.
var kubeletSysctls = map[string]int{
	"vm/overcommit_memory": 1, "vm/panic_on_oom": 0, "kernel/panic": 10, "kernel/panic_on_oops": 1,
	"kernel/keys/root_maxkeys": 1000000, "kernel/keys/root_maxbytes": 25000000,
}

// mount leaves the node no way to write to the machine's files.
func (n *Node) mount() error {
	options, err := n.Options()
	m := mounter{err}
	m.isolate()
	m.carry(Dir, Dir, func() {
		m.readOnly("/", unix.AT_RECURSIVE)
		m.do("unmount /run", func() error { return unix.Unmount("/run", unix.MNT_DETACH) })
		m.tmpfs("/run", "755")
	})
	m.kernel()
	m.tmpfs("/tmp", "1777")
	m.tmpfs("/opt", "755")
	for _, kept := range []string{"lib", "log"} {
		m.mkdir(n.Dir() + "/" + kept)
		m.bind(n.Dir()+"/"+kept, "/var/"+kept)
	}
	if !options.NoBPFFS {
		m.mount("bpf", "/sys/fs/bpf", "bpf", 0, "mode=700")
	}
	for name, value := range kubeletSysctls {
		m.sysctl(name, strconv.Itoa(value))
	}
	m.sysctl("kernel/random/boot_id", n.bootID())
	m.kernelLog()
	m.mkdir(cgroupRoot + "/system")
	m.do("leave the root cgroup", func() error { return cgroup.Move(1, cgroupRoot+"/system") })
	m.propagate("/", unix.MS_SHARED)
	if options.PrivateRun {
		m.propagate("/run", unix.MS_PRIVATE)
	}
	return m.err
}

func (m *mounter) sysctl(name, value string) {
	file := "/run/sysctl/" + name
	m.do("write "+file, func() error { return writeFile(file, value+"\n", 0o644) })
	m.bind(file, "/proc/sys/"+name)
}

// kernelLog gives the kubelet an empty one to follow.
func (m *mounter) kernelLog() {
	const fifo = "/run/kmsg"
	m.do("make "+fifo, func() error { return unix.Mkfifo(fifo, 0o600) })
	m.do("hold "+fifo+" open", func() error {
		_, err := unix.Open(fifo, unix.O_RDWR|unix.O_CLOEXEC, 0)
		return err
	})
	m.bind(fifo, "/dev/kmsg")
}
