// Package systemd asks the system's service manager about its services. It needs root, and no bus daemon.
package systemd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"shunt/internal/descriptor"
)

const (
	privateSocket = "/run/systemd/private"
	busName       = "org.freedesktop.systemd1"
)

// Booted reports whether systemd runs this machine.
func Booted() bool {
	_, err := os.Stat("/run/systemd/system")
	return err == nil
}

// Invocations is a folder with an entry for each unit that is running. The entry's name is InvocationPrefix and the unit's.
const Invocations, InvocationPrefix = "/run/systemd/units", "invocation:"

// Invocation returns what tells this start of a unit from any other, or "" if it is not running.
func Invocation(unit string) string {
	id, _ := os.Readlink(Invocations + "/" + InvocationPrefix + unit)
	return id
}

// Manager is a connection to systemd. It is for a few questions, since systemd sends it all of its signals.
type Manager struct {
	ctx context.Context
	bus *dbus.Conn
}

// Dial connects until ctx ends, or Close. It needs root.
func Dial(ctx context.Context) (*Manager, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", privateSocket)
	if err != nil {
		return nil, fmt.Errorf("ask systemd: %w", err)
	}
	bus, err := greet(ctx, conn)
	if err == nil {
		err = awaitRead(ctx, conn.(*net.UnixConn))
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("ask systemd: %w", err)
	}
	return &Manager{ctx, bus}, nil
}

// DialBus is Dial for any user. It goes by the system bus, which early in a boot may not answer.
func DialBus(ctx context.Context) (*Manager, error) {
	const socket, patience = "/run/dbus/system_bus_socket", 5 * time.Second
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, fmt.Errorf("ask systemd: %w", err)
	}
	_ = conn.SetDeadline(time.Now().Add(patience))
	bus, err := greet(ctx, conn)
	if err == nil {
		err = bus.Hello()
	}
	if err = errors.Join(err, conn.SetDeadline(time.Time{})); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("ask systemd: %w", err)
	}
	return &Manager{ctx, bus}, nil
}

func greet(ctx context.Context, conn net.Conn) (*dbus.Conn, error) {
	bus, err := dbus.NewConn(readWhole(conn), dbus.WithContext(ctx))
	if err != nil {
		return nil, err
	}
	return bus, bus.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(os.Geteuid()))})
}

// awaitRead returns once the peer has read all that was sent. A call that
// systemd reads along with the end of the greeting can lie in its buffer unanswered.
func awaitRead(ctx context.Context, conn *net.UnixConn) (err error) {
	for unread := 1; err == nil && unread > 0; time.Sleep(200 * time.Microsecond) {
		err = descriptor.With(conn, func(fd int) (err error) {
			unread, err = unix.IoctlGetInt(fd, unix.SIOCOUTQ)
			return errors.Join(err, ctx.Err())
		})
	}
	return err
}

// Close ends the connection.
func (m *Manager) Close() { _ = m.bus.Close() }

// Service is a service as root has set it up, and its processes as systemd knows them.
type Service struct {
	// Start has the commands of ExecStart=.
	Start []Command
	// Environment has those of Environment=, as NAME=VALUE, and Files those of EnvironmentFile=.
	Environment, Files  []string
	MainPID, ControlPID int
	// Step is its sub-state, such as "start-pre" or "running".
	Step string
}

// Command is a command line, with its specifiers replaced and its variables not.
type Command struct {
	Path string
	// Args begin with the program's name.
	Args []string
}

// Service describes one that is loaded.
func (m *Manager) Service(name string) (s Service, err error) {
	var path dbus.ObjectPath
	if err := m.bus.Object(busName, "/org/freedesktop/systemd1").CallWithContext(m.ctx, busName+".Manager.GetUnit", 0, name).Store(&path); err != nil {
		return s, fmt.Errorf("ask systemd about %s: %w", name, err)
	}
	unit := m.bus.Object(busName, path)
	start, errStart := property[[]struct {
		Path                                   string
		Args                                   []string
		MayFail                                bool
		Started, StartedTick, Ended, EndedTick uint64
		PID                                    uint32
		Code, Status                           int32
	}](m.ctx, unit, "Service", "ExecStart")
	files, errFiles := property[[]struct {
		Path     string
		Optional bool
	}](m.ctx, unit, "Service", "EnvironmentFiles")
	environment, errEnvironment := property[[]string](m.ctx, unit, "Service", "Environment")
	main, errMain := property[uint32](m.ctx, unit, "Service", "MainPID")
	control, errControl := property[uint32](m.ctx, unit, "Service", "ControlPID")
	step, errStep := property[string](m.ctx, unit, "Unit", "SubState")
	for _, err := range []error{errStart, errFiles, errEnvironment, errMain, errControl, errStep} {
		if err != nil {
			return s, fmt.Errorf("ask systemd about %s: %w", name, err)
		}
	}
	s = Service{Environment: environment, MainPID: int(main), ControlPID: int(control), Step: step}
	for _, command := range start {
		s.Start = append(s.Start, Command{command.Path, command.Args})
	}
	for _, file := range files {
		s.Files = append(s.Files, file.Path)
	}
	return s, nil
}

func property[T any](ctx context.Context, unit dbus.BusObject, kind, name string) (value T, err error) {
	err = unit.CallWithContext(ctx, "org.freedesktop.DBus.Properties.Get", 0, busName+"."+kind, name).Store(&value)
	return value, err
}

// Starts reports whether a process is the one that systemd has started for ExecStart=. For Type=forking that is not the main one.
func (s *Service) Starts(pid int) bool {
	return pid == s.MainPID || pid == s.ControlPID && s.Step == "start"
}
