package doctor

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const unitName = "shunt.service"

// unit is what systemd says of the service.
type unit struct {
	properties map[string]string
	// log is the end of its journal in this boot, and recent the part of that from its main process within crashWindow.
	log, recent []string
}

// readUnit takes a journal that cannot be read for an empty one.
func readUnit(ctx context.Context) (*unit, error) {
	lines, err := output(ctx, "systemctl", "show", unitName)
	if err != nil {
		return nil, err
	}
	u := &unit{properties: map[string]string{}}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, "=")
		u.properties[name] = value
	}
	journal := []string{"--quiet", "--boot", "--output=cat", "--lines=2000"}
	_, _ = output(ctx, "journalctl", "--sync")
	// --unit would miss what systemd's child says before it exits, if journald reads that once the child has gone.
	u.log, _ = output(ctx, "journalctl", append(journal, "_SYSTEMD_UNIT="+unitName, "+", "UNIT="+unitName, "_UID=0")...)
	if pid := u.get("MainPID"); pid != "0" {
		u.recent, _ = output(ctx, "journalctl", append(journal, fmt.Sprintf("--since=-%.0fs", crashWindow.Seconds()), "_PID="+pid)...)
	}
	return u, nil
}

func output(ctx context.Context, program string, args ...string) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	text, err := exec.CommandContext(ctx, program, args...).Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%s: %w: %s", program, err, strings.TrimSpace(string(exit.Stderr)))
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n"), err
}

func (u *unit) get(name string) string { return u.properties[name] }

func (u *unit) number(name string) int {
	n, _ := strconv.Atoi(u.get(name))
	return n
}

// age is that of its main process.
func (u *unit) age() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return time.Duration(now.Nano()) - time.Duration(u.number("ExecMainStartTimestampMonotonic"))*time.Microsecond
}

// cause says what the last start died of, by the best witness.
func (u *unit) cause() string {
	if reason, ok := strings.CutPrefix(u.get("StatusText"), "Failed: "); ok {
		// The main process knows only the exit of a daemon that has panicked.
		if words := u.lastWords(); strings.Contains(reason, "exit status") && words != "" {
			return reason + ": " + words
		}
		return reason
	}
	parts := slices.DeleteFunc([]string{u.lastWords(), u.ending()}, func(part string) bool { return part == "" })
	if len(parts) == 0 {
		return "neither systemd nor its journal has the reason"
	}
	return strings.Join(parts, "; ")
}

var (
	// fatalLine is an error of shunt, of the Go runtime, or of systemd on the way to the program.
	fatalLine = regexp.MustCompile(`^(?:shunt: (.*)|(panic: .*|fatal error: .*)|shunt\.service: (Failed (?:at step|to) .*|Control process exited.*|.* timed out.*)|(Dependency failed .*))`)
	// lostLine is the main process's word on a daemon that has ended.
	lostLine = regexp.MustCompile(`msg="the daemon has stopped steering".* reason="?(.*?)"?$`)
)

// lastWords returns the last fatal line of the latest attempt that has come to an end.
func (u *unit) lastWords() string {
	attempts := 1
	if u.get("MainPID") != "0" && u.number("NRestarts") >= loopLength {
		attempts++
	}
	for _, line := range slices.Backward(u.log) {
		if match := fatalLine.FindStringSubmatch(line); match != nil {
			return strings.Join(match[1:], "")
		}
		// A crash of long ago is not what a later start or stop came of.
		if strings.HasPrefix(line, "Starting ") || strings.HasPrefix(line, "Stopped ") && u.get("ActiveState") == "inactive" {
			if attempts--; attempts == 0 {
				break
			}
		}
	}
	return ""
}

// ending says how the main process ended, if that was a failure.
func (u *unit) ending() string {
	const exited, killed, dumped = 1, 2, 3 // The si_code of SIGCHLD.
	code, status := u.number("ExecMainCode"), u.number("ExecMainStatus")
	switch result := u.get("Result"); {
	case result == "oom-kill":
		return "the kernel killed it for want of memory"
	case result == "timeout":
		return "systemd gave up waiting for it"
	case code == killed || code == dumped:
		return "it was killed by " + unix.SignalName(unix.Signal(status))
	case code == exited && status != 0:
		return fmt.Sprint("it exited with ", status)
	case result == "start-limit-hit":
		return "it was started too often"
	case result != "success":
		return "systemd's result is " + result
	}
	// Another start has begun, and wiped the figures.
	for _, line := range slices.Backward(u.log) {
		if how, ok := strings.CutPrefix(line, unitName+": Main process exited, "); ok {
			return "it ended with " + how
		}
	}
	return ""
}

// crashes returns why each daemon that has ended within crashWindow did so.
func (u *unit) crashes() (reasons []string) {
	for _, line := range u.recent {
		if match := lostLine.FindStringSubmatch(line); match != nil {
			reasons = append(reasons, match[1])
		}
	}
	return reasons
}
