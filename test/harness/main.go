// Package harness runs the real binary for end-to-end tests.
//
// Each test gets a Node: a network namespace, a cgroup and a folder of its own,
// so tests run side by side and leave the machine as they found it.
package harness

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox"
	"shunt/internal/sandbox/sandboxtest"
)

const (
	// Patience bounds each wait. It is far above what a busy machine needs.
	Patience = time.Minute
	// Resolver is the name server of every process in the tests, each in its own network namespace.
	Resolver = "127.0.0.53:53"

	folderVariable = "HARNESS_FOLDER"
)

// Main is the body of a TestMain. It builds shunt, with the race detector if the tests have it.
func Main(m *testing.M) {
	switch {
	case len(os.Args) == 2 && os.Args[1] == ClientArgument:
		RunClient()
	case os.Geteuid() != 0:
		sandboxtest.Main(m)
	case sandbox.Isolated():
		exitOn(replaceResolver())
		// The tests mostly wait, so more can run at once than there are cores. The command line overrides this.
		exitOn(flag.Set("test.parallel", "4"))
		sandboxtest.Main(m)
	default:
		code, err := buildAndRun()
		exitOn(err)
		os.Exit(code)
	}
	os.Exit(0)
}

func exitOn(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun() (int, error) {
	dir, err := publicFolder("")
	if err != nil {
		return 1, err
	}
	defer os.RemoveAll(dir)
	if err := os.Setenv(folderVariable, dir); err != nil {
		return 1, err
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", fmt.Sprint("-race=", hasRaceDetector()), "-o", Binary(), "shunt/cmd/shunt")
	if output, err := build.CombinedOutput(); err != nil {
		return 1, fmt.Errorf("build shunt: %w\n%s", err, output)
	}
	return sandbox.Reexec()
}

// publicFolder makes one that any user can enter, so that it hides none of shunt's own permissions.
func publicFolder(parent string) (string, error) {
	dir, err := os.MkdirTemp(parent, "shunt-test-")
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}

func hasRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Binary returns the path of shunt.
func Binary() string { return filepath.Join(os.Getenv(folderVariable), "shunt") }

// replaceResolver changes only the tests' mount namespace.
func replaceResolver() error {
	host, _, _ := strings.Cut(Resolver, ":")
	for name, text := range map[string]string{"resolv.conf": "nameserver " + host + "\n", "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n"} {
		ours := filepath.Join(os.Getenv(folderVariable), name)
		if err := os.WriteFile(ours, []byte(text), 0o644); err != nil {
			return err
		}
		if err := unix.Mount(ours, "/etc/"+name, "", unix.MS_BIND, ""); err != nil {
			return fmt.Errorf("replace /etc/%s: %w", name, err)
		}
	}
	return nil
}

// noteSources lists the module's folders. "go test" sees that, and so does not reuse a result once a file of shunt has changed.
var noteSources = sync.OnceFunc(func() {
	const root = "../.."
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return nil
	})
})

// Eventually waits until check returns nil, and otherwise fails the test with its last error.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	EventuallyWithin(t, Patience, check)
}

// EventuallyWithin is Eventually for what takes longer.
func EventuallyWithin(t testing.TB, patience time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; ; pause = min(pause*3/2, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", patience, err)
		}
		time.Sleep(pause)
	}
}

// Unless returns an error for Eventually, or nil if ok.
func Unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
