package route

import (
	"errors"
	"strconv"
	"strings"

	"shunt/config/model"
)

var (
	errEscapedSlash = errors.New("the path contains an escaped slash")
	errUnderscore   = errors.New("the name of a header contains an underscore")
)

// CleanHost returns the form of a request's authority that is matched and forwarded.
func CleanHost(options *model.HTTPOptions, req *Request) string {
	if options.StripPort == model.StripNoPort && !options.StripHostDot {
		return req.Authority
	}
	host, port := splitAuthority(req.Authority)
	if options.StripHostDot {
		host = strings.TrimSuffix(host, ".")
	}
	if options.StripPort == model.StripAnyPort || options.StripPort == model.StripOwnPort && port == ":"+strconv.Itoa(int(req.Destination.Port())) {
		return host
	}
	return host + port
}

// CleanNames removes the headers with an underscore in their name, or fails for one, as the options say.
func CleanNames(options *model.HTTPOptions, h Header) error {
	for i := 0; options.Underscores != model.Keep && i < h.Len(); {
		switch name, _ := h.At(i); {
		case !strings.Contains(name, "_"):
			i++
		case options.Underscores == model.Reject:
			return errUnderscore
		default:
			h.Del(name)
		}
	}
	return nil
}

// unescapeSlashes treats the escapes of "/" and "\" in a target's path.
func unescapeSlashes(how model.Treatment, target string) (string, error) {
	path, query := splitTarget(target)
	if !strings.Contains(path, "%") {
		return target, nil
	}
	plain := path
	for _, pair := range [...][2]string{{"%2f", "/"}, {"%2F", "/"}, {"%5c", `\`}, {"%5C", `\`}} {
		plain = strings.ReplaceAll(plain, pair[0], pair[1])
	}
	if how == model.Reject && plain != path {
		return "", errEscapedSlash
	}
	return plain + query, nil
}

func mergeSlashes(target string) string {
	path, query := splitTarget(target)
	if !strings.Contains(path, "//") {
		return target
	}
	merged := make([]byte, 0, len(target))
	for i := range len(path) {
		if path[i] != '/' || i == 0 || path[i-1] != '/' {
			merged = append(merged, path[i])
		}
	}
	return string(append(merged, query...))
}
