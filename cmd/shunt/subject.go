package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/spf13/cobra"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/daemon/source"
	"shunt/daemon/source/files"
	"shunt/internal/inspect"
)

// subject is what a command reports on: rule files if some are named, and otherwise the daemon.
type subject struct {
	*settings.Settings
	cmd *cobra.Command
	// paths come from the flag alone: the setting of that name is the daemon's.
	paths []string
	// inputs and view are what load has read, since standard input can be read only once.
	inputs []config.Input
	view   inspect.View
}

func withSubject(cmd *cobra.Command) *subject {
	s := &subject{cmd: cmd}
	cmd.Flags().StringArrayVarP(&s.paths, "config", "c", nil, "read this rule file or folder, by its `path`, and ask no daemon; repeatable")
	s.Settings = withDaemon(cmd, settings.Rules)
	return s
}

// report asks the daemon at a path, or works the same out from the files.
func report[T any](s *subject, path string, fromFiles func(inspect.View) T) (result T, err error) {
	if len(s.paths) > 0 {
		view, err := s.load()
		if err != nil {
			return result, err
		}
		return fromFiles(view), nil
	}
	return askOrHint[T](s, path)
}

func askOrHint[T any](s *subject, path string) (result T, err error) {
	if result, err = ask[T](s.cmd.Context(), s.RunDir, path); errors.Is(err, admin.ErrDown) {
		err = fmt.Errorf("%w; start one, or name rule files with --config", err)
	}
	return result, err
}

func ask[T any](ctx context.Context, runDir, path string) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	return admin.Call[T](ctx, runDir, http.MethodGet, path)
}

// load fails if a file has an error, since an answer that left it out would mislead.
func (s *subject) load() (inspect.View, error) {
	if s.view.Plan != nil {
		return s.view, nil
	}
	inputs, diagnostics := readInputs(s.paths, s.cmd.InOrStdin())
	p, found := config.Load(s.Rules, inputs...)
	if len(p.RuntimeTrees) > 0 {
		keys, err := readRuntime(s.cmd.Context(), p.RuntimeTrees)
		if err != nil {
			return inspect.View{}, err
		}
		p, found = config.Load(s.Rules, append(inputs, keys...)...)
	}
	if diagnostics = append(diagnostics, found...); diagnostics.HasErrors() || len(inputs) == 0 {
		printDiagnostics(newSheet(s.cmd.ErrOrStderr()), diagnostics, inputs)
		return inspect.View{}, errReported
	}
	s.inputs, s.view = inputs, inspect.View{Plan: p}
	return s.view, nil
}

// readRuntime reads Envoy runtime trees once.
func readRuntime(ctx context.Context, trees []model.RuntimeTree) (inputs []config.Input, err error) {
	ctx, stop := context.WithTimeout(ctx, answerPatience)
	defer stop()
	err = files.WatchRuntime(ctx, trees, slog.New(slog.DiscardHandler), func(batch source.Batch) {
		inputs = nil
		for _, change := range batch.Changes {
			inputs = append(inputs, config.Input{Name: change.Name, Data: change.Data})
		}
		stop()
	})
	return inputs, err
}
