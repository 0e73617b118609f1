package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/config"
	"shunt/config/model"
	"shunt/config/settings"
	"shunt/daemon/source"
	"shunt/daemon/source/files"
)

// validation is the report of "shunt validate".
type validation struct {
	Valid       bool              `json:"valid"`
	Files       int               `json:"files"`
	Errors      int               `json:"errors"`
	Warnings    int               `json:"warnings"`
	Diagnostics model.Diagnostics `json:"diagnostics"`
}

func newValidate() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "validate [flags] [PATH]...",
		Short: "Check rule files, with no root, kernel or network",
		Long: `Check rule files and folders together, as the daemon would load them, and report
every problem. Name them as arguments or with -f. The path - is standard input.
The exit code is 1 if there is an error.

In a folder, the files of Helm and Kustomize and a Consul agent's settings are skipped.
Give it the daemon's settings, such as --dns: they change what some rules mean.`,
		Example: "  shunt validate rules/\n  shunt validate -f web.yaml -f db.yaml\n  helm template chart/ | shunt validate --strict -",
		Args: func(cmd *cobra.Command, paths []string) error {
			if len(paths) == 0 && !cmd.Flags().Changed("filename") {
				return errors.New("name the files or folders to check")
			}
			return nil
		},
	}
	strict := cmd.Flags().Bool("strict", false, "treat warnings as errors")
	named := cmd.Flags().StringArrayP("filename", "f", nil, "a file or folder to check, by its `path`; repeatable")
	recursive := cmd.Flags().BoolP("recursive", "R", true, "read the folders below a folder, as the daemon always does")
	out := withOutput(cmd, "the files with errors")
	s := withSettings(cmd, settings.Rules)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		if !*recursive {
			return usageError(errors.New("a folder is always read with all below it, as the daemon reads it: name its files instead"))
		}
		inputs, diagnostics := readInputs(append(splitPaths(*named), paths...), cmd.InOrStdin())
		_, found := config.Load(s.Rules, inputs...)
		report := newValidation(len(inputs), append(diagnostics, found...), *strict)
		if out.isText() {
			printDiagnostics(out.sheet(), report.Diagnostics, inputs)
			report.printSummary(cmd.OutOrStdout())
		} else if err := printData(out, report, report.brokenFiles()...); err != nil {
			return err
		}
		if !report.Valid {
			return errReported
		}
		return nil
	}
	return cmd
}

// splitPaths takes a list with commas apart, as kubectl does, unless a file has that name.
func splitPaths(values []string) (paths []string) {
	for _, value := range values {
		if _, err := os.Lstat(value); err == nil {
			paths = append(paths, value)
		} else {
			paths = append(paths, strings.Split(value, ",")...)
		}
	}
	return paths
}

// readInputs reads the rule files that a command line names, and says which it cannot.
func readInputs(paths []string, stdin io.Reader) (inputs []config.Input, diagnostics model.Diagnostics) {
	named := slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return path == "-" || path == "" })
	read := files.Read(named...)
	if slices.Contains(paths, "-") {
		data, err := io.ReadAll(stdin)
		read = append(read, source.Change{Name: "stdin", Data: data, Err: err})
	}
	if slices.Contains(paths, "") {
		diagnostics.Errorf(model.Origin{}, "", "a path is empty")
	} else if len(read) == 0 {
		diagnostics.Warnf(model.Origin{File: strings.Join(paths, ", ")}, "", "no rule file here: their names end in .yaml, .yml, .json or .hcl")
	}
	for _, file := range read {
		switch {
		case errors.Is(file.Err, files.ErrDangling):
			diagnostics.Warnf(model.Origin{File: file.Name}, "", "%v", file.Err)
		case file.Err != nil && strings.Contains(file.Name, "://"):
			diagnostics.Errorf(model.Origin{File: file.Name}, "", `shunt fetches nothing; pipe it in, as with "curl -s URL | shunt validate -f -"`)
		case file.Err != nil:
			diagnostics.Errorf(model.Origin{File: file.Name}, "", "cannot be read: %v", file.Err)
		default:
			inputs = append(inputs, config.Input{Name: file.Name, Data: file.Data})
		}
	}
	return inputs, diagnostics
}

func newValidation(files int, diagnostics model.Diagnostics, strict bool) validation {
	v := validation{Files: files, Diagnostics: model.Diagnostics{}}
	slices.SortStableFunc(diagnostics, func(a, b model.Diagnostic) int { return cmp.Compare(a.File, b.File) })
	for _, d := range diagnostics {
		if strict || d.Severity == model.Error {
			d.Severity = model.Error
			v.Errors++
		} else {
			v.Warnings++
		}
		v.Diagnostics = append(v.Diagnostics, d)
	}
	v.Valid = v.Errors == 0
	return v
}

func (v validation) brokenFiles() (names []string) {
	for _, d := range v.Diagnostics {
		if d.Severity == model.Error {
			names = append(names, d.File)
		}
	}
	return names
}

func (v validation) printSummary(w io.Writer) {
	verdict := style.For(w).Good("ok")
	if !v.Valid {
		verdict = style.For(w).Bad("failed")
	}
	fmt.Fprintf(w, "%s: %s, %s, %s\n", verdict, plural(v.Files, "file"), plural(v.Errors, "error"), plural(v.Warnings, "warning"))
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
