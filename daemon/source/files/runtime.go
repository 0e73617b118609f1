package files

import (
	"context"
	"encoding/json"
	"log/slog"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"shunt/config/model"
	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
)

// RuntimeInput is the name of the input that WatchRuntime delivers.
const RuntimeInput = "runtime tree"

// WatchRuntime follows Envoy runtime trees until ctx ends, and delivers their
// keys as one "kind: Runtime" input. A tree need not exist yet.
func WatchRuntime(ctx context.Context, trees []model.RuntimeTree, log *slog.Logger, deliver source.Sink) error {
	var layers []string // Later ones override earlier ones.
	for _, tree := range trees {
		root, err := filepath.Abs(tree.Root)
		if err != nil {
			return err
		}
		layers = append(layers, filepath.Join(root, tree.Subdirectory))
		if tree.Override != "" {
			layers = append(layers, filepath.Join(root, tree.Override))
		}
	}
	numbers := map[string]int64{} // By file.
	w := &watcher{roots: layers, optional: true}
	w.troubles = &stale.Tracker{Log: log, Lost: "cannot follow a runtime tree", Regained: "the runtime trees are followed again"}
	w.wanted = func(base string) bool { return !strings.HasSuffix(base, "~") }
	w.deliver = func(batch source.Batch) {
		for _, change := range batch.Changes {
			if change.Err != nil {
				log.Warn("cannot read a runtime key", "path", change.Name, "error", change.Err)
			} else if number, ok := runtimeNumber(change.Data); ok {
				numbers[change.Name] = number
			} else {
				delete(numbers, change.Name)
			}
		}
		deliver(source.Batch{Synced: true, Changes: []source.Change{runtimeInput(layers, numbers)}})
	}
	return w.run(ctx, nil)
}

// runtimeNumber reads a key's file. Lines that begin with # are comments.
func runtimeNumber(data []byte) (int64, bool) {
	lines := slices.DeleteFunc(strings.Split(string(data), "\n"), func(line string) bool { return strings.HasPrefix(line, "#") })
	number, err := strconv.ParseInt(strings.TrimSpace(strings.Join(lines, "\n")), 10, 64)
	return number, err == nil && number >= 0
}

func runtimeInput(layers []string, numbers map[string]int64) source.Change {
	values := map[string]int64{}
	for _, layer := range layers {
		for name, number := range numbers {
			if below, ok := strings.CutPrefix(name, layer+"/"); ok {
				values[strings.ReplaceAll(below, "/", ".")] = number
			}
		}
	}
	if len(values) == 0 {
		return source.Change{Name: RuntimeInput, Deleted: true}
	}
	encoded, err := json.Marshal(values)
	const head = `{"apiVersion": "shunt/v1", "kind": "Runtime", "metadata": {"name": "runtime-tree"}, "spec": {"values": `
	return source.Change{Name: RuntimeInput, Data: []byte(head + string(encoded) + "}}"), Err: err}
}
