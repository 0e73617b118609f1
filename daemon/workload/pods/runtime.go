package pods

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/containerd/nri/pkg/stub"
	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

const (
	// reconnectInterval is the wait for a runtime that is away or has NRI off.
	reconnectInterval = time.Second
	// For restartTime after it has gone, it is sought every searchInterval, since it starts pods as soon as it is back.
	restartTime = time.Minute
	// listPatience is how long an earlier run's pods are kept for it to name. It lists none while it stops a container.
	listPatience = time.Minute
)

// serveRuntime stays registered as an NRI plugin until ctx ends.
func (p *Provider) serveRuntime(ctx context.Context) {
	stopWaiting := func() { p.change(func() { p.runtimeAsked = true }) }
	defer time.AfterFunc(listPatience, stopWaiting).Stop()
	var lost time.Time
	for warned := false; ; {
		err := p.attend(ctx)
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			lost, warned = time.Now(), false
			p.attendance.set("the runtime closed the connection")
		} else if p.attendance.set(err.Error()); !warned {
			warned = true
			p.opts.Logger.Warn("without NRI, a new pod's first connections may not be steered", "error", err)
			stopWaiting()
		}
		wait := reconnectInterval
		if time.Since(lost) < restartTime {
			wait = searchInterval
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// attend takes the runtime's calls for as long as one connection lasts. Its error is a failure to register.
func (p *Provider) attend(ctx context.Context) error {
	// The runtime starts no pod while a plugin registers, so wait out whatever made this one too slow for it.
	p.change(func() {})
	conn, err := new(net.Dialer).DialContext(ctx, "unix", p.opts.NRISocket)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	calls := &plugin{Provider: p, runtimePID: peerPID(conn.(*net.UnixConn)), listed: make(chan struct{}, 1)}
	hangUp := func() { end(errors.New("the runtime closed the connection")) }
	var handler stub.RunPodInterface = calls
	if p.opts.Identity {
		handler = guardingPlugin{calls}
	}
	client, err := stub.New(handler, stub.WithPluginName("shunt"), stub.WithPluginIdx("90"), stub.WithLogger(nriLogger{p.opts.Logger}),
		stub.WithConnection(watchedConn{conn, hangUp}), stub.WithOnClose(hangUp)) // By default the library ends the process.
	if err != nil {
		return err
	}
	// Start never returns if the runtime goes away between two steps of the registration.
	go func() {
		if err := client.Start(ctx); err != nil {
			end(err)
		}
		<-ctx.Done()
		client.Stop()
	}()
	select {
	case <-calls.listed:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	p.attendance.set("")
	p.opts.Logger.Info("pods are enrolled before they start, by NRI", "socket", p.opts.NRISocket)
	<-ctx.Done()
	return nil
}

// watchedConn tells of the end of a connection, which the library does not while it registers.
type watchedConn struct {
	net.Conn
	ended func()
}

func (c watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil {
		c.ended()
	}
	return n, err
}

// peerPID returns the process that listens at the other end, or 0 if this PID namespace does not have it.
func peerPID(conn *net.UnixConn) (pid int) {
	_ = descriptor.With(conn, func(fd int) error {
		peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil {
			pid = int(peer.Pid)
		}
		return err
	})
	return pid
}

// nriLogger keeps the library's chatter at debug level.
type nriLogger struct{ log *slog.Logger }

func (l nriLogger) Debugf(ctx context.Context, format string, args ...any) {
	l.log.DebugContext(ctx, "nri: "+fmt.Sprintf(format, args...))
}

func (l nriLogger) Infof(ctx context.Context, format string, args ...any) {
	l.Debugf(ctx, format, args...)
}

func (l nriLogger) Warnf(ctx context.Context, format string, args ...any) {
	l.log.WarnContext(ctx, "nri: "+fmt.Sprintf(format, args...))
}

func (l nriLogger) Errorf(ctx context.Context, format string, args ...any) {
	l.Warnf(ctx, format, args...)
}
