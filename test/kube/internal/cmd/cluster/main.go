// Command cluster runs a Kubernetes cluster of two nodes on this machine, inside namespaces.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"shunt/test/kube/internal/cluster"
)

const usage = `usage:
  cluster run COMMAND...          run a command in a new cluster, which ends with it
  cluster up NAME [COMMAND...]    start a cluster, run a command in it, and leave it up
  cluster enter NAME COMMAND...   run a command in a cluster that is up
  cluster down NAME               take a cluster down
and inside a cluster:
  cluster on NODE COMMAND...      run a command on the node a or b
  cluster push ARCHIVE IMAGE      serve an OCI archive to the nodes, as registry.test/NAME:TAG
  cluster report                  show the pods, the warnings and the ends of the logs`

func main() {
	err := errors.New(usage)
	if len(os.Args) > 1 {
		err = dispatch(os.Args[1], os.Args[2:])
	}
	if exit, ok := err.(*exec.ExitError); ok && exit.Exited() { //nolint:errorlint // Only a command that had our streams has said why.
		os.Exit(exit.ExitCode())
	} else if ok && exit.Sys().(syscall.WaitStatus).Signal() == syscall.SIGPIPE { // As in "kubectl get pods | head", of which a shell says nothing.
		os.Exit(128 + int(syscall.SIGPIPE))
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "cluster:", err)
		os.Exit(1)
	}
}

func dispatch(verb string, args []string) error {
	switch {
	case os.Geteuid() != 0:
		return errors.New("this needs root: use sudo")
	case cluster.Inside():
		return inside(verb, args)
	}
	syscall.Umask(0o022) // containerd inherits it, and a stricter one would keep ordinary users out of their images.
	switch {
	case verb == "init-enclosure" && len(args) == 1:
		return cluster.InitEnclosure(args[0] == "true")
	case verb == "run" && len(args) > 0:
		return up("", args)
	case verb == "up" && len(args) > 0 && args[0] != "":
		return up(args[0], args[1:])
	case verb == "enter" && len(args) > 1:
		e, err := cluster.Find(args[0])
		if err != nil {
			return err
		} else if e.PID == 0 {
			return fmt.Errorf("the cluster %s is not up", args[0])
		}
		return e.Run(args[1:]...)
	case verb == "down" && len(args) == 1:
		e, err := cluster.Find(args[0])
		if err != nil {
			return err
		}
		return e.Destroy()
	}
	return errors.New(usage)
}

// inside also has the verbs by which the cluster runs parts of itself.
func inside(verb string, args []string) error {
	switch {
	case verb == "on" && len(args) > 1 && cluster.NodeNamed(args[0]) != nil:
		out, err := cluster.NodeNamed(args[0]).Run(args[1:]...)
		if err == nil {
			fmt.Print(out)
		}
		return err
	case verb == "push" && len(args) == 2:
		return cluster.PushArchive(args[1], args[0])
	case verb == "report":
		fmt.Print(cluster.Report(time.Time{}))
		return nil
	case verb == "boot":
		if err := cluster.Boot(); err != nil {
			return fmt.Errorf("%s\nthe cluster did not start: %w", cluster.Report(time.Time{}), err)
		}
		return nil
	case verb == "init-node" && len(args) == 1:
		return cluster.InitNode(args[0])
	case verb == "serve-registry":
		return cluster.ServeRegistry()
	case verb == "runc":
		return cluster.Runc(args)
	}
	return errors.New(usage)
}

// up leaves the cluster up only if it has a name, and all went well.
func up(name string, command []string) error {
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	e, err := cluster.Create(name)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() {
		start := time.Now()
		fmt.Fprintln(os.Stderr, "Starting a cluster of two nodes.")
		err := e.Run("cluster", "boot")
		if err == nil {
			fmt.Fprintf(os.Stderr, "The cluster is ready after %.0f s.\n", time.Since(start).Seconds())
		}
		if err == nil && len(command) > 0 {
			err = e.Run(command...)
		}
		done <- err
	}()
	select {
	case err = <-done:
	case s := <-interrupted:
		err = fmt.Errorf("stopped by a signal: %v", s)
	}
	if err != nil || name == "" {
		if failure := e.Destroy(); failure != nil {
			return errors.Join(err, failure)
		}
	}
	return err
}
