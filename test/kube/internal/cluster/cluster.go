// Package cluster runs a real Kubernetes cluster of two nodes, in namespaces and a cgroup of its own.
//
// The control plane, an image registry and the programs that drive the cluster share one set
// of namespaces, the enclosure. Each node is another set inside it, joined by a veth pair.
// All files are in memory, and everything ends with the enclosure's first process.
//
// Create and Find are for a process outside. The rest is for one that Enclosure.Run started.
// The package keeps no state of its own, so one such process can follow another in a cluster.
package cluster

import (
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"text/template"
	"time"
)

const (
	// Dir holds the cluster's files, in the enclosure and on the nodes.
	Dir = "/run/cluster"
	// Tools is the folder that "make kube-tools" filled.
	Tools = Dir + "/tools"
	// Kubeconfig is the administrator's.
	Kubeconfig = Dir + "/kubeconfig"

	// self is this package's command.
	self = Tools + "/cluster"
)

// environment is that of every process in the enclosure.
var environment = []string{
	"PATH=" + Tools + ":/usr/sbin:/usr/bin:/sbin:/bin", "KUBECONFIG=" + Kubeconfig, "HOME=" + Dir + "/home",
}

// Inside reports whether this process is in a cluster's enclosure.
func Inside() bool {
	_, err := os.Stat(self)
	return err == nil
}

// Boot starts the control plane and the nodes, and returns once pods can run and find Services by name.
func Boot() error {
	for _, step := range []func() error{startControlPlane, pushOwnImages, startNodes, startDNS} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// Patience is how long Await waits. It is long, as the machine may be busy and clients back off.
const Patience = 2 * time.Minute

// Await repeats a check until it passes, or returns its last error.
func Await(check func() error) error {
	for start := time.Now(); ; time.Sleep(20*time.Millisecond + min(time.Since(start)/20, time.Second/2)) {
		if err := check(); err == nil || time.Since(start) > Patience {
			return err
		}
	}
}

// Unless returns an error if a condition does not hold.
func Unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// output returns a command's standard output. The error has what it wrote to both streams.
func output(input, name string, args ...string) (string, error) {
	var problems strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &problems
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s %s: %w\n%s%s", name, strings.Join(args, " "), err, out, &problems)
	}
	return string(out), err
}

// writeFile makes the folder too. A reader sees the whole file or none.
func writeFile(path, text string, mode os.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	partial := filepath.Join(filepath.Dir(path), "."+filepath.Base(path))
	return errors.Join(os.WriteFile(partial, []byte(text), mode), os.Rename(partial, path))
}

//go:embed config
var configFiles embed.FS

var configs = template.Must(template.ParseFS(configFiles, "config/*"))

// render fills in one of the files in the folder config.
func render[T any](name string, data T) string {
	var text strings.Builder
	if err := configs.ExecuteTemplate(&text, name, data); err != nil {
		panic(err) // The templates are constants.
	}
	return text.String()
}
