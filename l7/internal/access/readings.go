package access

import (
	"slices"
	"strconv"
	"strings"
)

// maxReadings bounds the work on one path. One that has more could be anything.
const maxReadings = 32

// readings are the paths that a backend might take a normalized one for.
type readings struct {
	others []string
	// anywhere says that some reading has a dot segment, and so could lead out of any prefix or into one.
	anywhere bool
}

// habits are what backends do to a path, in any order and any number of times.
var habits = [...]func(string) string{unescape, mergeSlashes, dropParameters, dropQuery}

func readingsOf(path string) readings {
	if !strings.ContainsAny(path, `%;\`) && !strings.Contains(path, "//") {
		return readings{anywhere: hasDotSegment(path)}
	}
	all := []string{path}
	for i := 0; i < len(all); i++ {
		if hasDotSegment(all[i]) || len(all) > maxReadings {
			return readings{anywhere: true}
		}
		for _, habit := range habits {
			if next := habit(all[i]); !slices.Contains(all, next) {
				all = append(all, next)
			}
		}
	}
	return readings{others: all[1:]}
}

func hasDotSegment(path string) bool {
	return strings.Contains(path, "/.") &&
		(strings.Contains(path, "/./") || strings.Contains(path, "/../") || strings.HasSuffix(path, "/.") || strings.HasSuffix(path, "/.."))
}

// unescape leaves a "%" that starts no escape, and takes a backslash for a slash.
func unescape(path string) string {
	out := make([]byte, 0, len(path))
	for i := 0; i < len(path); i++ {
		c := path[i]
		if c == '%' && i+2 < len(path) {
			if decoded, err := strconv.ParseUint(path[i+1:i+3], 16, 8); err == nil {
				c, i = byte(decoded), i+2
			}
		}
		if c == '\\' {
			c = '/'
		}
		out = append(out, c)
	}
	return string(out)
}

func mergeSlashes(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path
}

// dropParameters cuts each segment at its ";", as servlet containers do.
func dropParameters(path string) string {
	if !strings.Contains(path, ";") {
		return path
	}
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		segments[i], _, _ = strings.Cut(segment, ";")
	}
	return strings.Join(segments, "/")
}

// dropQuery is for a backend that parses a path again once it is unescaped, or hands it to C.
func dropQuery(path string) string {
	if i := strings.IndexAny(path, "?#\x00"); i >= 0 {
		return path[:i]
	}
	return path
}
