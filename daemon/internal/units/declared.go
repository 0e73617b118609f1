// Package units steers a systemd service where it is, when its command is "shunt exec".
//
// The command asks over a socket that anyone can reach, and what it says decides nothing. The kernel says which
// process asks and which cgroup that is in, and systemd says what root has written in that unit's ExecStart=.
package units

import (
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/config/model"
	"shunt/config/settings"
	"shunt/daemon/internal/systemd"
	"shunt/internal/identity"
	"shunt/internal/rundir"
)

// Flags are those of "shunt exec", beside the settings. The daemon reads them in a unit's command line.
type Flags struct {
	Caller   model.Caller
	Ports    []uint16
	User     string
	Wait     time.Duration
	Required bool
}

// Bind adds the flags to a set.
func (f *Flags) Bind(flags *pflag.FlagSet) {
	flags.SetInterspersed(false)
	flags.StringVarP(&f.Caller.Namespace, "namespace", "n", "default", "the workload's `namespace`")
	flags.VarP(settings.Labels((*map[string]string)(&f.Caller.Labels)), "label", "l", "a label of the workload; repeatable")
	flags.StringVar(&f.Caller.ServiceAccount, "service-account", "", "the `account` in the workload's identity (default \"default\")")
	flags.Func("port", "a TCP `port` that the command serves, for policies to guard; repeatable", func(text string) error {
		port, err := strconv.ParseUint(text, 10, 16)
		if f.Ports = append(f.Ports, uint16(port)); err != nil || port == 0 {
			return errors.New("want a number from 1 to 65535")
		}
		return nil
	})
	flags.StringVarP(&f.User, "user", "u", "", "run as this `user[:group]`, by name or number")
	flags.DurationVar(&f.Wait, "wait", 15*time.Second, "how long a service's command waits for a daemon that is away, before it starts unsteered")
	flags.BoolVar(&f.Required, "required", false, "fail a service's command that would start unsteered")
}

// Check reports flags that make no sense.
func (f *Flags) Check() error {
	switch {
	case f.Caller.Namespace == "":
		return errors.New("--namespace must not be empty")
	case f.Wait < 0:
		return errors.New("--wait must not be negative")
	case f.Caller.ServiceAccount != "":
		_, err := identity.Name(spiffeid.RequireTrustDomainFromString(model.DefaultTrustDomain), f.Caller.Namespace, f.Caller.ServiceAccount)
		return err
	}
	return nil
}

// unit is a service of the system's systemd.
type unit struct {
	name string
	// cgroup is its path from the top of the tree.
	cgroup string
}

// unitAt returns the service that a cgroup is, or lies in.
func unitAt(path string) (unit, bool) {
	name, top, ok := systemd.ServiceAt(path)
	// A user's own manager keeps that user's units below it.
	if !ok || strings.HasPrefix(name, "user@") {
		return unit{}, false
	}
	return unit{name, top}, true
}

// declared returns what a service's ExecStart= asks the daemon of a run folder for.
func declared(service *systemd.Service, dir rundir.Dir) (requests []request) {
	if !slices.ContainsFunc(service.Start, func(c systemd.Command) bool { return strings.Contains(c.Path+strings.Join(c.Args, " "), "shunt") }) {
		return nil
	}
	variables := service.Variables()
	for _, command := range service.Start {
		if len(command.Args) == 0 {
			continue
		}
		args, ok := execArgs(append([]string{command.Path}, variables.Expand(command.Args[1:])...))
		if !ok {
			continue
		}
		var f Flags
		var s settings.Settings
		flags := pflag.NewFlagSet("", pflag.ContinueOnError)
		flags.SetOutput(io.Discard)
		f.Bind(flags)
		load := s.Bind(flags, settings.RunDir)
		for flag, variable := range map[string]string{"run-dir": "SHUNT_RUN_DIR", "settings": "SHUNT_SETTINGS"} {
			if value := variables[variable]; value != "" {
				_ = flags.Set(flag, value) // The command fails too, if this does.
			}
		}
		if flags.Parse(args) != nil || f.Check() != nil {
			continue
		}
		// Another user's settings file could be a pipe, or have no end.
		if named, _ := flags.GetString("settings"); named == "" || systemd.IsRootsFile(named) {
			_ = load() // One that is broken elsewhere still names the folder.
		}
		if dir.Is(s.RunDir) {
			requests = append(requests, request{Caller: f.Caller, Ports: f.Ports})
		}
	}
	return requests
}

// execArgs returns the arguments of "shunt exec" in a command line that becomes it: at once, by env(1), or by a shell's exec.
func execArgs(line []string) (args []string, ok bool) {
	if len(line) < 2 {
		return nil, false
	}
	switch filepath.Base(line[0]) {
	case "env":
		program := slices.IndexFunc(line[1:], func(arg string) bool { return !strings.Contains(arg, "=") })
		if program >= 0 {
			return execArgs(line[1+program:])
		}
	case "sh", "bash", "dash":
		if len(line) < 3 || line[1] != "-c" {
			break
		}
		// What the shell would make of any but plain words is not known here.
		head, _, found := strings.Cut(line[2], " -- ")
		if words := strings.Fields(head); found && len(words) > 0 && words[0] == "exec" && !strings.ContainsAny(head, "\"'`$\\;&|<>(){}*?[#~\n") {
			return execArgs(words[1:])
		}
	case "shunt":
		return line[2:], line[1] == "exec"
	}
	return nil, false
}
