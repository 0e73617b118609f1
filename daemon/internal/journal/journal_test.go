package journal

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"
)

func read(t *testing.T, path string) map[string]Entry {
	t.Helper()
	entries, err := Read(path)
	if err != nil {
		t.Fatal(err)
	}
	return entries
}

func TestKeepsTheLastVersions(t *testing.T) {
	path := filepath.Join(t.TempDir(), "inputs")
	j := Create(path, []Entry{{Name: "a", Data: []byte("1")}, {Name: "b", Data: []byte("1")}}, slog.Default())
	want := Entry{Name: "a", Source: "kubernetes", FromAPI: true, Data: []byte("2")}
	j.Put(want)
	j.Delete("b")
	j.Close()
	if got := read(t, path); !reflect.DeepEqual(got, map[string]Entry{"a": want}) {
		t.Errorf("got %v", got)
	}
	if info, _ := os.Stat(path); info.Mode().Perm() != 0o600 {
		t.Errorf("mode %v", info.Mode())
	}
}

func TestCrashAtAnyByteLeavesAWholeVersion(t *testing.T) {
	path := filepath.Join(t.TempDir(), "inputs")
	j := Create(path, []Entry{{Name: "a", Data: []byte("old")}}, slog.Default())
	before, _ := os.ReadFile(path)
	j.Put(Entry{Name: "a", Data: []byte("new")})
	j.Close()
	after, _ := os.ReadFile(path)
	if len(after) <= len(before) || !bytes.HasPrefix(after, before) {
		t.Fatal("the change was not appended")
	}
	for size := len(before); size < len(after); size++ {
		if err := os.WriteFile(path, after[:size], 0o600); err != nil {
			t.Fatal(err)
		}
		if got := string(read(t, path)["a"].Data); got != "old" {
			t.Fatalf("cut at %d: got %q", size, got)
		}
	}
}

func TestFileStaysSmall(t *testing.T) {
	path := filepath.Join(t.TempDir(), "inputs")
	j := Create(path, nil, slog.Default())
	for i := range 100 {
		j.Put(Entry{Name: "a", Data: bytes.Repeat([]byte{byte(i)}, 100_000)})
		time.Sleep(time.Millisecond)
	}
	j.Close()
	if info, _ := os.Stat(path); info.Size() > 2*slack || read(t, path)["a"].Data[0] != 99 {
		t.Errorf("size %d, or not the last version", info.Size())
	}
}

func TestRecoversFromAFailedWrite(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "later")
	j := Create(filepath.Join(dir, "inputs"), []Entry{{Name: "a"}}, slog.New(slog.DiscardHandler))
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	j.Put(Entry{Name: "b"})
	j.Close()
	if got := read(t, filepath.Join(dir, "inputs")); len(got) != 2 {
		t.Errorf("got %v", got)
	}
}

func TestOtherFormatIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "inputs")
	if err := os.WriteFile(path, []byte("shunt journal 2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path); err == nil {
		t.Error("no error")
	}
}
