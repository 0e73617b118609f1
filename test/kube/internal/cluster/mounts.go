package cluster

import (
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"shunt/internal/cgroup"
	"shunt/test/internal/enclosure"
)

func mountEnclosure() error {
	program, err := os.Executable()
	m := enclosure.Mounter{Err: err}
	m.Isolate()
	m.Carry(filepath.Dir(program), Tools, func() { m.Tmpfs("/run", "755") })
	m.ReadOnly(Tools, 0)
	m.Kernel()
	m.Mkdir(Dir + "/tmp")
	return m.Err
}

// kubeletSysctls hold for the whole machine, and the kubelet would set them. It finds them in files of the node's own.
var kubeletSysctls = map[string]int{
	"vm/overcommit_memory": 1, "vm/panic_on_oom": 0, "kernel/panic": 10, "kernel/panic_on_oops": 1,
	"kernel/keys/root_maxkeys": 1000000, "kernel/keys/root_maxbytes": 25000000,
}

// mount leaves the node no way to write to the machine's files.
func (n *Node) mount() error {
	options, err := n.Options()
	m := enclosure.Mounter{Err: err}
	m.Isolate()
	m.Carry(Dir, Dir, func() {
		m.ReadOnly("/", unix.AT_RECURSIVE)
		m.Unmount("/run")
		m.Tmpfs("/run", "755")
	})
	m.Kernel()
	m.Tmpfs("/tmp", "1777")
	m.Tmpfs("/opt", "755")
	for _, kept := range []string{"lib", "log"} {
		m.Mkdir(n.Dir() + "/" + kept)
		m.Bind(n.Dir()+"/"+kept, "/var/"+kept)
	}
	if !options.NoBPFFS {
		m.BPFFS()
	}
	for name, value := range kubeletSysctls {
		m.Sysctl(name, strconv.Itoa(value))
	}
	m.Sysctl("kernel/random/boot_id", n.bootID())
	kernelLog(&m)
	m.Mkdir(enclosure.CgroupRoot + "/system")
	m.Do("leave the root cgroup", func() error { return cgroup.Move(1, enclosure.CgroupRoot+"/system") })
	m.Propagate("/", unix.MS_SHARED)
	if options.PrivateRun {
		m.Propagate("/run", unix.MS_PRIVATE)
	}
	return m.Err
}

// kernelLog gives the kubelet an empty one to follow.
func kernelLog(m *enclosure.Mounter) {
	const fifo = "/run/kmsg"
	m.Do("make "+fifo, func() error { return unix.Mkfifo(fifo, 0o600) })
	m.Do("hold "+fifo+" open", func() error {
		_, err := unix.Open(fifo, unix.O_RDWR|unix.O_CLOEXEC, 0)
		return err
	})
	m.Bind(fifo, "/dev/kmsg")
}
