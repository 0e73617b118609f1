package model

import (
	"fmt"
	"slices"
	"strings"
)

// Origin is where something was written.
type Origin struct {
	// File is a path, or the name of an object in an API.
	File   string `json:"file,omitempty"`
	Line   int    `json:"line,omitempty"`
	Column int    `json:"column,omitempty"`
}

// String returns "file:line", or the file alone when the line is unknown.
func (o Origin) String() string {
	if o.Line == 0 {
		return o.File
	}
	return fmt.Sprintf("%s:%d", o.File, o.Line)
}

// Severity says whether a Diagnostic stops its file from loading.
type Severity string

// An Error keeps the file's last good version in force. A Warning does not.
const (
	Error   Severity = "error"
	Warning Severity = "warning"
)

// Diagnostic is one problem with the input.
type Diagnostic struct {
	Severity Severity `json:"severity"`
	Origin
	// Field is the path to the value, as spelled in the file: spec.http[0].timeout.
	Field string `json:"field,omitempty"`
	// Message says what is wrong and what to do about it.
	Message string `json:"message"`
}

// String returns "file:line: severity: field: message".
func (d Diagnostic) String() string {
	parts := []string{d.Origin.String(), string(d.Severity), d.Field, d.Message}
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ": ")
}

// Diagnostics collects problems, so that one run reports all of them.
type Diagnostics []Diagnostic

// Errorf adds an error.
func (ds *Diagnostics) Errorf(at Origin, field, format string, args ...any) {
	*ds = append(*ds, Diagnostic{Error, at, field, fmt.Sprintf(format, args...)})
}

// Warnf adds a warning.
func (ds *Diagnostics) Warnf(at Origin, field, format string, args ...any) {
	*ds = append(*ds, Diagnostic{Warning, at, field, fmt.Sprintf(format, args...)})
}

// HasErrors reports whether any of the problems is an error.
func (ds *Diagnostics) HasErrors() bool {
	return slices.ContainsFunc(*ds, func(d Diagnostic) bool { return d.Severity == Error })
}
