package files

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"shunt/config/model"
	"shunt/daemon/source"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// tree is a folder, and what a source has said about it.
type tree struct {
	*testing.T
	dir     string
	mu      sync.Mutex
	state   map[string]string
	history []string
}

func newTree(t *testing.T) *tree { return &tree{T: t, dir: t.TempDir()} }

func (t *tree) path(name string) string { return filepath.Join(t.dir, name) }

func (t *tree) must(err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (t *tree) write(name, text string) {
	t.must(os.MkdirAll(filepath.Dir(t.path(name)), 0o755))
	t.must(os.WriteFile(t.path(name), []byte(text), 0o644))
}

func (t *tree) link(name, target string) {
	t.must(os.Symlink(target, t.path(".new")))
	t.must(os.Rename(t.path(".new"), t.path(name)))
}

func (t *tree) sink(batch source.Batch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.state == nil {
		t.state = map[string]string{}
	}
	for _, c := range batch.Changes {
		name := strings.TrimPrefix(c.Name, t.dir+"/")
		switch {
		case c.Err != nil:
			t.history = append(t.history, name+" failed")
		case c.Deleted:
			delete(t.state, name)
			t.history = append(t.history, name+" deleted")
		default:
			t.state[name] = string(c.Data)
			t.history = append(t.history, name+"="+string(c.Data))
		}
	}
}

func (t *tree) run(run func(context.Context) error) {
	done := make(chan error)
	go func() { done <- run(t.Context()) }()
	t.Cleanup(func() { t.must(<-done) })
}

func (t *tree) watch(names ...string) *Source {
	for i, name := range names {
		names[i] = t.path(name)
	}
	s, err := New(names, slog.Default())
	t.must(err)
	t.run(func(ctx context.Context) error { return s.Run(ctx, t.sink) })
	return s
}

func (t *tree) await(what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(8 * time.Second); ; time.Sleep(time.Millisecond) {
		t.mu.Lock()
		ok, history := t.state != nil && holds(), slices.Clone(t.history)
		t.mu.Unlock()
		if ok {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("want %s; the changes were %q", what, history)
		}
	}
}

// expect waits until the inputs are the given names and contents.
func (t *tree) expect(pairs ...string) {
	t.Helper()
	want := map[string]string{}
	for pair := range slices.Chunk(pairs, 2) {
		want[pair[0]] = pair[1]
	}
	t.await(fmt.Sprint(want), func() bool { return maps.Equal(t.state, want) })
}

func (t *tree) never(changes ...string) {
	t.Helper()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, change := range changes {
		if slices.Contains(t.history, change) {
			t.Errorf("%q was delivered: %q", change, t.history)
		}
	}
}

func TestFolder(tt *testing.T) {
	t := newTree(tt)
	for _, ignored := range []string{".a.yaml.swp", "a.yaml~", "#a.yaml#", ".#a.yaml", "4913", "README.md", ".git/x.json", "a.yaml.tmp"} {
		t.write(ignored, "junk")
	}
	t.write("a.yaml", "1")
	t.link("loop", ".")
	t.watch(".")
	t.expect("a.yaml", "1")
	t.write("sub/deeper/b.HCL", "2")
	t.expect("a.yaml", "1", "sub/deeper/b.HCL", "2")
	t.write("sub/deeper/b.HCL", "3")
	t.must(os.Rename(t.path("a.yaml.tmp"), t.path("a.yaml")))
	t.expect("a.yaml", "junk", "sub/deeper/b.HCL", "3")
	t.must(os.Rename(t.path("sub"), t.path("moved")))
	t.expect("a.yaml", "junk", "moved/deeper/b.HCL", "3")
	t.must(os.RemoveAll(t.path("moved")))
	t.write("a.yaml", "")
	t.expect("a.yaml", "")
	t.must(os.Remove(t.path("a.yaml")))
	t.expect()
}

func TestHalfWrittenFileIsNotRead(tt *testing.T) {
	t := newTree(tt)
	t.write("a.yaml", "old")
	t.watch(".")
	t.expect("a.yaml", "old")
	file, err := os.Create(t.path("a.yaml"))
	t.must(err)
	_, err = file.WriteString("half")
	t.must(err)
	t.write("sub/b.yaml", "walk") // Not even a walk may read it.
	t.expect("a.yaml", "old", "sub/b.yaml", "walk")
	time.Sleep(2 * grace)
	_, err = file.WriteString(" and half")
	t.must(err)
	t.must(file.Close())
	t.expect("a.yaml", "half and half", "sub/b.yaml", "walk")
	t.never("a.yaml=", "a.yaml=half")
}

func TestEditorThatMovesTheFileAway(tt *testing.T) {
	for _, root := range []string{".", "a.yaml"} {
		t := newTree(tt)
		t.write("a.yaml", "0")
		t.watch(root)
		t.expect("a.yaml", "0")
		for _, text := range []string{"1", "2", "3"} {
			start := time.Now()
			t.must(os.Rename(t.path("a.yaml"), t.path("a.yaml~")))
			time.Sleep(5 * gather)
			t.write("a.yaml", text)
			away := time.Since(start)
			t.expect("a.yaml", text)
			if away >= grace {
				break // The test itself was held up, and the file had to go.
			}
			t.never("a.yaml deleted", "a.yaml=")
		}
	}
}

func TestConfigMap(tt *testing.T) {
	t := newTree(tt)
	t.write("..1/a.yaml", "1")
	t.write("..1/b.yaml", "1")
	t.link("..data", "..1")
	t.link("a.yaml", "..data/a.yaml")
	t.link("b.yaml", "..data/b.yaml")
	t.watch(".")
	t.expect("a.yaml", "1", "b.yaml", "1")
	t.write("..2/a.yaml", "2")
	t.write("..2/c.yaml", "2")
	t.link("..data", "..2")
	t.link("c.yaml", "..data/c.yaml")
	t.must(os.Remove(t.path("b.yaml")))
	t.must(os.RemoveAll(t.path("..1")))
	t.expect("a.yaml", "2", "c.yaml", "2")
	t.write("..2/c.yaml", "3")
	t.expect("a.yaml", "2", "c.yaml", "3")
	t.never("a.yaml deleted", "a.yaml failed", "b.yaml failed")
}

func TestMissingRootKeepsItsFiles(tt *testing.T) {
	t := newTree(tt)
	t.write("rules/a.yaml", "1")
	t.watch("rules")
	t.expect("rules/a.yaml", "1")
	t.must(os.Rename(t.path("rules"), t.path("gone")))
	t.await("an error", func() bool { return slices.Contains(t.history, "rules failed") })
	time.Sleep(2 * grace)
	t.expect("rules/a.yaml", "1")
	t.write("rules/b.yaml", "2")
	t.expect("rules/b.yaml", "2")
}

func TestOneChangeDeliversOneFileAndReloadAll(tt *testing.T) {
	t := newTree(tt)
	t.write("a.yaml", "1")
	t.write("b.yaml", "1")
	s := t.watch(".")
	t.expect("a.yaml", "1", "b.yaml", "1")
	t.write("sub/c.yaml", "2")
	t.expect("a.yaml", "1", "b.yaml", "1", "sub/c.yaml", "2")
	times := func() int { return strings.Count(strings.Join(t.history, " "), "a.yaml=1") }
	t.await("a.yaml once", func() bool { return times() == 1 })
	s.Reload(t.Context())
	t.await("a.yaml twice", func() bool { return times() == 2 })
}

func TestAReloadWaitsForFilesThatAreRemovedOrEmptied(tt *testing.T) {
	t := newTree(tt)
	t.write("a.yaml", "1")
	t.write("b.yaml", "1")
	s := t.watch(".")
	t.expect("a.yaml", "1", "b.yaml", "1")
	t.must(os.Remove(t.path("a.yaml")))
	t.write("b.yaml", "")
	s.Reload(t.Context())
	t.mu.Lock()
	defer t.mu.Unlock()
	if !maps.Equal(t.state, map[string]string{"b.yaml": ""}) {
		t.Errorf("the reload has returned with %q", t.state)
	}
}

func TestRead(tt *testing.T) {
	t := newTree(tt)
	t.write("rules/a.yml", "1")
	t.write("rules/notes.txt", "2")
	t.write("other.conf", "3")
	t.sink(source.Batch{Changes: Read(t.path("rules"), t.path("rules/a.yml"), t.path("other.conf"), t.path("absent"))})
	if want := []string{"rules/a.yml=1", "other.conf=3", "absent failed"}; !slices.Equal(t.history, want) {
		t.Errorf("got %q, want %q", t.history, want)
	}
}

func TestRuntimeTree(tt *testing.T) {
	t := newTree(tt)
	trees := []model.RuntimeTree{{Root: t.path("current"), Subdirectory: "envoy", Override: "over/web"}}
	t.run(func(ctx context.Context) error { return WatchRuntime(ctx, trees, slog.Default(), t.sink) })
	values := func(want string) {
		t.Helper()
		t.await(want, func() bool { return strings.Contains(t.state[RuntimeInput], `"values": `+want+"}") })
	}
	t.expect()
	t.write("v1/envoy/shop/shift", "# a comment\n25\n")
	t.write("v1/envoy/shop/split", "1")
	t.write("v1/envoy/shop/text", "words")
	t.write("v1/over/web/shop/split", "2")
	t.link("current", "v1")
	values(`{"shop.shift":25,"shop.split":2}`)
	t.write("v2/envoy/shop/split", "7")
	t.link("current", "v2")
	values(`{"shop.split":7}`)
}

func TestDanglingLinkIsReportedWhileItLasts(tt *testing.T) {
	t := newTree(tt)
	t.write("all/a.yaml", "1")
	t.write("rules/b.yaml", "2")
	t.link("rules/a.yaml", "../all/a.yaml")
	t.link("rules/team", "../gone")
	t.link("rules/notes.md", "../gone.md")
	t.watch("rules")
	seen := func(change string) {
		t.Helper()
		t.await(change, func() bool { return slices.Contains(t.history, change) })
	}
	seen("rules/team -> ../gone failed")
	t.must(os.Remove(t.path("all/a.yaml")))
	seen("rules/a.yaml -> ../all/a.yaml failed")
	t.expect("rules/b.yaml", "2")

	t.write("all/a.yaml", "3")
	t.must(os.Remove(t.path("rules/team")))
	seen("rules/a.yaml -> ../all/a.yaml deleted")
	seen("rules/team -> ../gone deleted")
	t.expect("rules/a.yaml", "3", "rules/b.yaml", "2")
	t.never("rules/notes.md -> ../gone.md failed")
}

func TestAnotherToolsFileIsSkippedWhileItHasNoRules(tt *testing.T) {
	const settings, service = `{"server": true}`, `{"server": true, "service": {"name": "web"}}`
	t := newTree(tt)
	t.write("rules/Chart.yaml", "apiVersion: v2")
	t.write("rules/agent.json", settings)
	t.write("named/values.yaml", "replicas: 1")
	t.watch("rules", "named/values.yaml")
	t.expect("named/values.yaml", "replicas: 1")
	for range 2 {
		t.write("rules/agent.json", service)
		t.expect("named/values.yaml", "replicas: 1", "rules/agent.json", service)
		t.write("rules/agent.json", settings)
		t.expect("named/values.yaml", "replicas: 1")
	}
}
