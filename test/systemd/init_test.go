//go:build systemd

package systemd

import (
	"errors"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"shunt/test/internal/enclosure"
)

const (
	initArgument = "init-machine"

	// Where the tests have the -cache folder and their own binary.
	cacheMount, testBinary = "/run/cache", "/run/systemd.test"
	// Where a machine has them.
	packageFolder, testProgram = "/mnt", "/usr/local/bin/systemd.test"
)

var environment = []string{"PATH=/usr/local/bin:/usr/sbin:/usr/bin", "HOME=/root", "LANG=C.UTF-8"}

// initMachine is a machine's first process. It mounts the disk that its argument names, and becomes systemd.
func initMachine(args []string) error {
	disk := args[0]
	root := disk + "/root"
	bootID, err := os.ReadFile("/proc/sys/kernel/random/uuid")
	m := enclosure.Mounter{Err: err}
	m.Isolate()
	m.Bind(root, root)
	m.Mount("overlay", root+"/usr", "overlay", 0, "lowerdir="+cacheMount+"/root/usr,upperdir="+disk+"/usr,workdir="+disk+"/work")
	m.Bind(cacheMount, root+packageFolder)
	m.Do("make "+testProgram, func() error { return os.WriteFile(root+testProgram, nil, 0o755) })
	m.Bind(testBinary, root+testProgram)
	m.ReadOnly(root+testProgram, 0)
	m.Do("change the root", func() error { return errors.Join(os.Chdir(root), unix.PivotRoot(".", ".")) })
	m.Unmount(".")
	m.Kernel()
	m.BPFFS()
	m.Tmpfs("/run", "755")
	m.Tmpfs("/tmp", "1777")
	m.Sysctl("kernel/random/boot_id", strings.TrimSpace(string(bootID)))
	mountDevices(&m)
	m.Propagate("/", unix.MS_SHARED)
	m.Do("set the host name", func() error { return unix.Sethostname([]byte("machine")) })
	runtime.LockOSThread()
	m.Do("drop capabilities", dropCapabilities)
	m.Do("start systemd", func() error {
		// The users are those that the packages' scripts would have added.
		const script = "systemd-sysusers 2>/dev/null && exec /usr/lib/systemd/systemd --unit=multi-user.target --log-target=journal"
		return unix.Exec("/bin/sh", []string{"sh", "-c", script}, append(environment, "container=other"))
	})
	return m.Err
}

func mountDevices(m *enclosure.Mounter) {
	m.Tmpfs("/dev", "755")
	for name, number := range map[string][2]uint32{"null": {1, 3}, "zero": {1, 5}, "full": {1, 7}, "random": {1, 8}, "urandom": {1, 9}, "tty": {5, 0}} {
		path := "/dev/" + name
		m.Do("make "+path, func() error {
			return errors.Join(unix.Mknod(path, unix.S_IFCHR, int(unix.Mkdev(number[0], number[1]))), os.Chmod(path, 0o666))
		})
	}
	m.Mkdir("/dev/pts")
	m.Mount("devpts", "/dev/pts", "devpts", 0, "newinstance,ptmxmode=666")
	m.Do("make /dev/ptmx", func() error { return os.Symlink("pts/ptmx", "/dev/ptmx") })
}

// dropCapabilities takes from the programs that this thread starts what no namespace confines.
func dropCapabilities() (err error) {
	for _, capability := range []uintptr{
		unix.CAP_SYS_TIME, unix.CAP_WAKE_ALARM, unix.CAP_SYS_MODULE, unix.CAP_SYS_BOOT, unix.CAP_SYS_RAWIO,
		unix.CAP_SYSLOG, unix.CAP_AUDIT_CONTROL, unix.CAP_AUDIT_READ, unix.CAP_AUDIT_WRITE,
	} {
		err = errors.Join(err, unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0))
	}
	return err
}
