package systemd

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
)

// maxFile bounds what is read of an environment file.
const maxFile = 1 << 20

// Variables are a service's environment.
type Variables map[string]string

// Variables returns those that root has given the service. A file that another user can change is left out.
func (s *Service) Variables() Variables {
	v := Variables{}
	for _, assignment := range s.Environment {
		name, value, _ := strings.Cut(assignment, "=")
		v[name] = value
	}
	for _, pattern := range s.Files {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			v.parse(readRoots(path))
		}
	}
	return v
}

func readRoots(path string) string {
	if !IsRootsFile(path) {
		return ""
	}
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, maxFile))
	return string(text)
}

// parse takes the assignments of an environment file, each of which may be in quotes and go on after a backslash.
func (v Variables) parse(text string) {
	for line := range strings.Lines(strings.ReplaceAll(text, "\\\n", "")) {
		name, value, ok := strings.Cut(line, "=")
		if name, value = strings.TrimSpace(name), strings.TrimSpace(value); ok && !strings.ContainsAny(name, "#; ") {
			v[name] = unquote(value)
		}
	}
}

func unquote(text string) string {
	if last := len(text) - 1; last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\'') {
		return text[1:last]
	}
	return text
}

var (
	reference = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`\$\$|\$\{\w+}`) })
	word      = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`"[^"]*"|'[^']*'|\S+`) })
)

// Expand replaces variables as systemd does: ${NAME} in any argument, and a whole $NAME by the words of its value.
func (v Variables) Expand(args []string) (expanded []string) {
	for _, arg := range args {
		if name, ok := strings.CutPrefix(arg, "$"); ok && !strings.HasPrefix(name, "{") && !strings.HasPrefix(name, "$") {
			for _, each := range word().FindAllString(v[name], -1) {
				expanded = append(expanded, unquote(each))
			}
			continue
		}
		expanded = append(expanded, reference().ReplaceAllStringFunc(arg, func(found string) string {
			if found == "$$" {
				return "$"
			}
			return v[strings.Trim(found, "${}")]
		}))
	}
	return expanded
}
