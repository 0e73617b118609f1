package gate

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"shunt/config/model"
	"shunt/daemon/workload/host"
)

const (
	header = "# Written by shunt-generator, for the Workloads in shunt's rules.\n"

	// ExecCondition comes before ExecStartPre. With "-" the service starts whatever becomes of the gate.
	serviceGate = header + "[Service]\nExecCondition=-/usr/bin/shunt systemd gate\n"
	// rootGate runs as root and outside the service's sandbox, yet within its root directory. So it is only for a service whose files were read.
	rootGate = header + "[Service]\nExecCondition=-+/usr/bin/shunt systemd gate\n"
	// noGate hides a drop-in of the same name that is for more units.
	noGate = header + "# This service has no gate.\n"

	// A slice runs no command, so a service does that for it.
	sliceGate    = header + "[Unit]\nWants=shunt-gate@%n.service\n"
	sliceService = "shunt-gate@.service"
	sliceUnit    = header + `[Unit]
Description=Wait until shunt steers %i
Documentation=man:shunt(1)
DefaultDependencies=no
Before=%i
PartOf=%i

[Service]
Type=oneshot
RemainAfterExit=yes
Slice=system.slice
ExecStart=-/usr/bin/shunt systemd gate %i
`
	// everyService names the drop-ins that apply to all of them.
	everyService = "service"
	// anyName stands for a part of a unit's name that is not known yet. No pattern spells it out.
	anyName = "\x01"

	// readPatience is for the generator to read the rule files.
	readPatience = 10 * time.Second
)

// plumbing is left out of everyService. What sets up the network calls these, with no ordering to show it.
var plumbing = []string{"systemd-.service", "dbus.service", "dbus-broker.service", "polkit.service", "wpa_supplicant.service", sliceService}

// runtimes start containers at boot, by how the names of those cgroups begin. A container can have no gate, so its runtime waits.
var runtimes = map[string]string{"docker": "docker.service", "libpod": "podman-restart.service"}

// Generate is the systemd generator, which writes into a folder. It works from the Workloads
// that the service's daemon has had in force. Before there has been one, it calls read.
func Generate(dir string, read func() ([]*model.Workload, error)) error {
	p, ok := readPublished()
	if !ok {
		workloads, err := inTime(read)
		if err != nil {
			return err
		}
		p.Selectors = selectorsOf(workloads)
	}
	if len(p.Selectors) == 0 {
		return nil
	}
	var errs []error
	for name, text := range p.Selectors.files(readUnitFiles(unitFolders...)) {
		file := filepath.Join(dir, name)
		errs = append(errs, os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, []byte(text), 0o644))
	}
	return errors.Join(errs...)
}

// inTime gives up on a file that blocks, as one on a network file system can. All of systemd waits for a generator.
func inTime(read func() ([]*model.Workload, error)) ([]*model.Workload, error) {
	var workloads []*model.Workload
	done := make(chan error, 1)
	go func() {
		var err error
		workloads, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return workloads, err
	case <-time.After(readPatience):
		return nil, fmt.Errorf("the settings and rules were not read in %s, so no service has a gate until the daemon has started", readPatience)
	}
}

func dropIn(unit string) string { return unit + ".d/50-shunt-gate.conf" }

// files returns the text of each file to generate.
func (list selectors) files(installed unitFiles) map[string]string {
	var workloads []*model.Workload
	files := map[string]string{}
	for _, s := range list {
		workloads = append(workloads, s.workload())
		for prefix, runtime := range runtimes {
			if strings.HasPrefix(s.pattern(), prefix) && !strings.HasSuffix(s.pattern(), ".service") {
				files[dropIn(runtime)] = serviceGate
			}
		}
		switch unit := s.spelledOut(); {
		case strings.HasSuffix(unit, ".service"):
			files[dropIn(unit)] = serviceGate
		case strings.HasSuffix(unit, ".slice") && unit != systemSlice:
			files[dropIn(unit)], files[sliceService] = sliceGate, sliceUnit
		}
	}
	reaches := host.Reaches(workloads)
	everything := reaches([]string{systemSlice, anyName + ".service"})
	for _, unit := range installed.services() {
		slice := slicePath(installed.sliceOf(unit))
		selected := reaches(append(slice, strings.Replace(unit, "@.", "@"+anyName+".", 1))) || list.selectsInstancesOf(unit)
		switch {
		case selected && (!everything || strings.Contains(unit, "@") && !strings.HasPrefix(unit, "systemd-")):
			files[dropIn(unit)] = serviceGate
		case !selected && everything:
			files[dropIn(unit)] = cmp.Or(files[dropIn(unit)], noGate)
		}
	}
	if everything {
		files[dropIn(everyService)] = serviceGate
		for _, unit := range plumbing {
			files[dropIn(unit)] = noGate
		}
	}
	if files[sliceService] != "" {
		files[dropIn(sliceService)] = noGate
	}
	fitGates(files, installed)
	files[dropIn(service)] = list.stamp()
	return files
}

// pattern returns the selector's pattern for units' names. That of a cgroup is its first name that is no slice's, or its last.
func (s selector) pattern() string {
	name := cmp.Or(s.Unit, s.Slice)
	for part := range strings.SplitSeq(s.Cgroup, "/") {
		if name = cmp.Or(part, name); !strings.HasSuffix(part, ".slice") {
			break
		}
	}
	return strings.TrimPrefix(name, "_")
}

// spelledOut returns the name under which a drop-in applies to what the pattern matches, even to units that have no file:
// that of a unit, of a template, or a prefix that ends in a hyphen. It is empty if the pattern has none.
func (s selector) spelledOut() string {
	pattern := s.pattern()
	if !strings.Contains(pattern, ".") && strings.HasSuffix(pattern, "*") {
		pattern += ".service"
	}
	found := dropInForms().FindStringSubmatch(pattern)
	if found == nil {
		return ""
	}
	if name := found[1] + found[2] + found[3] + found[4]; len(name+".d") <= unix.NAME_MAX {
		return name
	}
	return ""
}

var dropInForms = sync.OnceValue(func() *regexp.Regexp {
	const name = `[\w:][\w:.\\-]*`
	return regexp.MustCompile(`^(?:(` + name + `(?:@[\w:.\\@-]+)?)|(` + name + `@).*|(` + name + `-)\*)(\.service|\.slice)$`)
})

// selectsInstancesOf reports whether a pattern such as "w*@eu-*.service" may match instances of a template.
func (list selectors) selectsInstancesOf(unit string) bool {
	template, isTemplate := strings.CutSuffix(unit, "@.service")
	for _, s := range list {
		before, instance, ok := strings.Cut(s.pattern(), "@")
		if matched, _ := path.Match(before, template); isTemplate && ok && matched && strings.ContainsAny(before, "*?[") && strings.HasSuffix(instance, ".service") {
			return true
		}
	}
	return false
}
