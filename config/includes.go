package config

import (
	"bytes"
	"regexp"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
)

// Includes returns the paths of the files of rules that a file names, as an Envoy bootstrap does its listeners'.
// It reports false if the file has an error, so that its last good version may name others.
func Includes(name string, data []byte) (paths []string, whole bool) {
	// Most files name none, and are not parsed a second time for it.
	mentions := func(word string) bool { return bytes.Contains(data, []byte(word)) }
	if doc.IsPlain(data) && !slices.ContainsFunc([]string{"_config", "Config", "_source", "Source"}, mentions) {
		return nil, true
	}
	text, err := doc.Decode(data)
	mentions = func(word string) bool { return strings.Contains(text, word) }
	if err != nil || !mentions("path") || !slices.ContainsFunc([]string{"ds_config", "dsConfig", "config_source", "configSource"}, mentions) {
		return nil, err == nil
	}
	v := read(Input{Name: name, Data: data}, Options{})
	for _, o := range v.objects {
		if includer, ok := o.Object.(dialect.Includer); ok {
			paths = append(paths, includer.Includes()...)
		}
	}
	if len(v.objects) == 0 && v.diags.HasErrors() {
		// A daemon that starts now has only the journal's version of it, which most likely names the same.
		source := regexp.MustCompile(`(?:ds_?[cC]onfig|[cC]onfig_?[sS]ource)["']?\s*:[\s{]*(?:["']?resource\w+["']?\s*:\s*["']?\w+["']?[\s,]*)?["']?path["']?\s*:\s*["']?([^\s"',}]+)`)
		for _, found := range source.FindAllStringSubmatch(text, -1) {
			paths = append(paths, dialect.Beside(name, found[1]))
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths), !v.diags.HasErrors()
}

// StandsFor reports whether a file that is loaded serves for a path among the Includes of the naming one.
func StandsFor(file, path, naming string) bool { return dialect.StandsFor(file, path, naming) }
