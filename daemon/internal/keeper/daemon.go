package keeper

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

// daemon is a process of the service, as the keeper sees it.
type daemon struct {
	*os.Process
	// link is absent for one that was started without a keeper.
	link wire
	// stored is its name in systemd's store.
	stored string
	// adopted says that this keeper has not started it.
	adopted bool

	// report is the last state that it has told, which is empty until it has.
	report message
	// keys are those of the sockets that it has open.
	keys map[string]bool
	// reason is why it has failed, or been killed.
	reason string
	killed bool

	// These are when the keeper first saw it, lent it sockets, saw it steer, and told it to stop.
	found, borrowed, ready, dismissed time.Time
}

// event is a message of a daemon, or else its end.
type event struct {
	from *daemon
	message
	fd int

	ended bool
	// exit is known only for a child.
	exit *os.ProcessState
}

func (d *daemon) starting() bool {
	s := d.report.State
	return d.dismissed.IsZero() && (s == "" || s == starting || s == borrowing)
}

func (d *daemon) steering() bool { return d.dismissed.IsZero() && d.report.State == steering }

func (d *daemon) unkept() bool { return d.link.UnixConn == nil }

func (d *daemon) send(m message, fd int) error {
	_ = d.link.SetWriteDeadline(time.Now().Add(answerPatience))
	return d.link.send(m, fd)
}

// dismiss has a daemon drain and exit. A signal would cut the drain short if it were the second.
func (k *keeper) dismiss(d *daemon) {
	if !d.dismissed.IsZero() {
		return
	}
	if d.dismissed = time.Now(); !d.unkept() {
		_ = d.send(message{Kind: kindStop}, noFD) // It is killed at its deadline.
		return
	}
	k.store.forget(d.stored)
	d.stored = dismissedName + strconv.Itoa(d.Pid)
	k.store.mark(d.stored)
	_ = d.Signal(syscall.SIGTERM)
}

func (d *daemon) kill(reason string) {
	d.killed, d.reason = true, reason
	_ = d.Kill()
}

// spawn starts the binary that is now installed.
func (k *keeper) spawn() error {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	theirs := os.NewFile(uintptr(pair[1]), "link")
	defer theirs.Close()
	link, err := newWire(pair[0])
	if err != nil {
		return err
	}
	cmd := again(k.path, keptVariable+"="+strconv.Itoa(os.Getpid()))
	cmd.ExtraFiles = []*os.File{theirs}
	if err := cmd.Start(); err != nil {
		return errors.Join(err, link.Close())
	}
	d := &daemon{Process: cmd.Process, link: link, stored: linkName + strconv.Itoa(cmd.Process.Pid)}
	_ = descriptor.With(link, func(fd int) error {
		k.store.save(d.stored, fd)
		return nil
	})
	k.watch(d, func() *os.ProcessState {
		_ = cmd.Wait()
		return cmd.ProcessState
	})
	return nil
}

// again returns this process's command, with one more variable.
func again(path, variable string) *exec.Cmd {
	cmd := exec.Command(path, os.Args[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), variable), os.Stdout, os.Stderr
	return cmd
}

// adopt takes up a daemon that an earlier keeper has started. It takes the descriptor of its link over.
func (k *keeper) adopt(pid, fd int) error {
	link, err := newWire(fd)
	if err != nil {
		return err
	}
	d, pidfd, err := find(pid)
	if err != nil {
		return errors.Join(err, link.Close())
	}
	d.link, d.stored = link, linkName+strconv.Itoa(pid)
	_ = d.send(message{Kind: kindReport}, noFD) // It is killed if it does not answer.
	k.watch(d, func() *os.ProcessState { return awaitExit(pidfd) })
	return nil
}

// adoptUnkept takes up a daemon that has been the service's main process. It is taken to steer until another does.
func (k *keeper) adoptUnkept(pid int, dismissed bool) error {
	d, pidfd, err := find(pid)
	if err != nil {
		return err
	}
	d.stored, d.report = unkeptName+strconv.Itoa(pid), message{State: steering, Drain: unkeptDrain}
	if dismissed {
		d.stored, d.dismissed = dismissedName+strconv.Itoa(pid), time.Now()
	}
	k.watch(d, func() *os.ProcessState { return awaitExit(pidfd) })
	return nil
}

func find(pid int) (d *daemon, pidfd int, err error) {
	process, err := os.FindProcess(pid)
	if err == nil {
		pidfd, err = unix.PidfdOpen(pid, 0)
	}
	return &daemon{Process: process, adopted: true}, pidfd, err
}

// awaitExit is for a process that is no child, and so cannot tell how it has ended.
func awaitExit(pidfd int) *os.ProcessState {
	defer closeFD(pidfd)
	for {
		if _, err := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, -1); !errors.Is(err, unix.EINTR) {
			return nil
		}
	}
}

// watch turns all that a daemon says into events, and then its end.
func (k *keeper) watch(d *daemon, wait func() *os.ProcessState) {
	d.found, d.keys = time.Now(), map[string]bool{}
	k.daemons = append(k.daemons, d)
	heard := make(chan struct{})
	go func() {
		defer close(heard)
		if !d.unkept() {
			d.link.receive(func(m message, fd int) { k.events <- event{from: d, message: m, fd: fd} })
		}
	}()
	go func() {
		exit := wait()
		if !d.unkept() {
			defer d.link.Close()
			_ = d.link.CloseRead() // Another process may have inherited its end.
		}
		<-heard
		k.events <- event{from: d, fd: noFD, ended: true, exit: exit}
	}()
}
