package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/keeper"
	"shunt/daemon/internal/process"
	"shunt/daemon/internal/sdnotify"
)

// Keep makes this process the main one of the systemd service, if that is what it was started as, and returns its
// exit code. It then runs its own command line as a child, and so must be called before that is parsed.
func Keep(log *slog.Logger) (code int, isKeeper bool) { return keeper.Main(log) }

// AskKeeper has the service's main process start a successor, and reports false outside the service.
func AskKeeper() bool {
	link := keeper.Kept()
	if link != nil {
		link.Replace()
	}
	return link != nil
}

// TellKeeper gives the service's main process, if there is one, the error that this process ends with.
func TellKeeper(err error) {
	if link := keeper.Kept(); link != nil {
		link.Failed(err)
	}
}

// untilDismissed returns a context that also ends when the keeper says so.
func untilDismissed(parent context.Context) (context.Context, context.CancelFunc) {
	link := keeper.Kept()
	if link == nil {
		return context.WithCancel(parent)
	}
	// Only the keeper speaks for the service.
	_ = os.Unsetenv(sdnotify.Variable)
	return until(parent, link.Stop())
}

// borrowSockets is for a daemon with no predecessor, whose listeners the keeper may have.
func (d *daemon) borrowSockets(ctx context.Context) {
	link := keeper.Kept()
	if link == nil {
		return
	}
	for key, file := range link.Borrow() {
		if d.isReachable(ctx, file) {
			d.sockets.Inherit(key, file)
		} else {
			_ = file.Close()
		}
	}
}

// isReachable reports false for a listener that was shut down just before a crash, or whose name is not in the run folder.
func (d *daemon) isReachable(ctx context.Context, socket *os.File) bool {
	fd := int(socket.Fd())
	if kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE); kind == unix.SOCK_DGRAM {
		return true
	}
	if listens, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN); listens == 0 {
		return false
	}
	address, _ := unix.Getsockname(fd)
	if named, ok := address.(*unix.SockaddrUnix); ok {
		conn, err := d.dir.Dial(ctx, "unix", filepath.Base(named.Name))
		if err != nil {
			return errors.Is(err, unix.EAGAIN) // Its queue is full.
		}
		_ = conn.Close()
	}
	return true
}

// lendSockets has the keeper, if there is one, hold the listeners from now on.
func (d *daemon) lendSockets() {
	if link := keeper.Kept(); link != nil {
		link.Steering(d.sockets, d.DrainTimeout)
	}
}

// takeLeave tells the keeper why the daemon has resigned. After an error, the keeper starts another at once.
func (d *daemon) takeLeave(err error) {
	if link := keeper.Kept(); link != nil {
		d.followed = err != nil && !errors.Is(err, context.Canceled)
		link.Leaving(d.successor.Load() != nil, d.followed)
	}
}

// spareService refuses to take over from a systemd service from outside it, which would leave that without its daemon.
func (d *daemon) spareService() error {
	switch {
	case d.OwnPod != "" || keeper.Kept() != nil:
		return nil
	case d.lock != nil:
		return sparePins(d.dir, d.Pins)
	}
	running := findHolder(d.dir)
	if running.unit == "" || running.unit == process.Unit(os.Getpid()) {
		return nil
	}
	return fmt.Errorf(`the daemon of %s (pid %d) is running in %s, and this one would displace it: to apply new settings, run "systemctl restart %s"; to run one by hand, first "systemctl stop %[4]s"`,
		running.unit, running.pid, d.dir, running.service())
}
