package memory

import (
	"errors"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"shunt/internal/sandbox/sandboxtest"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

// A machine has the memory controller in one version at most, so the kernel's files are fixtures.
func TestTheLimitComesFromTheCgroup(t *testing.T) {
	sandboxtest.RequireRoot(t)
	const (
		v2, v1    = "1 0 0:1 / TOP/v2 rw - cgroup2 cgroup2 rw\n", "2 0 0:2 / TOP/v1 rw - cgroup cgroup rw,memory\n"
		unlimited = "9223372036854771712"
		before    = 7 << 40
	)
	type files = map[string]string
	for name, c := range map[string]struct {
		files    files
		variable string
		want     int64
	}{
		"v2": {want: 800e6, files: files{"mountinfo": v2, "cgroup": "0::/a", "v2/a/memory.max": "1000000000"}},
		"v2, nested": {want: 400e6, files: files{
			"mountinfo": v2, "cgroup": "0::/a/b/c", "v2/a/memory.max": "500000000", "v2/a/b/memory.max": "1000000000", "v2/a/b/c/memory.max": "max",
		}},
		"v2, in a pod that has the node's tree too": {want: 800e6, files: files{
			"mountinfo": "3 0 0:1 /../../.. TOP/host rw - cgroup2 cgroup2 rw\n" + v2, "cgroup": "0::/", "v2/memory.max": "1000000000", "host/memory.max": "max",
		}},
		"v1, nested, beside v2": {want: 400e6, files: files{
			"mountinfo": v2 + v1, "cgroup": "4:memory:/a/b\n0::/", "v2/cgroup.procs": "",
			"v1/a/b/memory.limit_in_bytes": unlimited, "v1/a/b/memory.stat": "hierarchical_memory_limit 500000000",
		}},
		"no limit":   {want: math.MaxInt64, files: files{"mountinfo": v2, "cgroup": "0::/a", "v2/a/memory.max": "max"}},
		"unreadable": {want: before, files: files{"mountinfo": v2, "cgroup": "0::/a", "v2/a/memory.max": "much"}},
		"GOMEMLIMIT": {want: before, variable: "7TiB", files: files{"mountinfo": v2, "cgroup": "0::/a", "v2/a/memory.max": "1000000000"}},
	} {
		t.Run(name, func(t *testing.T) {
			top := t.TempDir()
			var errs []error
			for name, text := range c.files {
				path := filepath.Join(top, name)
				errs = append(errs, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(strings.ReplaceAll(text, "TOP", top)), 0o600))
			}
			for _, name := range []string{"mountinfo", "cgroup"} {
				errs = append(errs, unix.Mount(filepath.Join(top, name), "/proc/self/"+name, "", unix.MS_BIND, ""))
				t.Cleanup(func() { _ = unix.Unmount("/proc/self/"+name, unix.MNT_DETACH) })
			}
			if err := errors.Join(errs...); err != nil {
				t.Fatal(err)
			}
			t.Setenv("GOMEMLIMIT", c.variable)
			defer debug.SetMemoryLimit(debug.SetMemoryLimit(before))
			Limit(t.Context(), slog.New(slog.DiscardHandler))
			if got := debug.SetMemoryLimit(-1); got != c.want {
				t.Errorf("the limit is %d, want %d", got, c.want)
			}
		})
	}
}
