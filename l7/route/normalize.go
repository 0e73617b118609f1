package route

import (
	"bytes"
	"errors"
	"strconv"
	"strings"

	"shunt/config/model"
)

// ErrNullInPath is a path with an escaped zero byte, which is answered 400.
var ErrNullInPath = errors.New("the path contains %00")

// ErrRespelt comes with a target whose escaped slashes have been undone, to which the client is sent with a 307.
var ErrRespelt = errors.New("the path contains an escaped slash, and is asked for again without it")

// Clean returns the form of a target that is matched and forwarded. It always
// drops a fragment, which a backend would take off a path that rules saw with it.
func Clean(options *model.HTTPOptions, target string) (_ string, err error) {
	target, _, _ = strings.Cut(target, "#")
	written := len(target)
	if options.EscapedSlashes != model.Keep {
		target, err = unescapeSlashes(options.EscapedSlashes, target)
	}
	respelt := options.EscapedSlashes == model.Refer && len(target) < written
	if err == nil && options.NormalizePath {
		target, err = normalize(target)
	}
	if options.MergeSlashes {
		target = mergeSlashes(target)
	}
	if err == nil && respelt {
		err = ErrRespelt
	}
	return target, err
}

// normalize turns "\" into "/", decodes escapes of letters, digits and "-._~", and
// resolves dot segments. Other escapes, "//" and the query stay as they are.
func normalize(target string) (string, error) {
	path, query := splitTarget(target)
	if !strings.HasPrefix(path, "/") || isNormal(path) {
		return target, nil
	}
	var room [256]byte
	out, err := appendDecoded(room[:0], path)
	if err != nil {
		return "", err
	}
	if out = removeDotSegments(out); string(out) == path {
		return target, nil
	}
	return string(append(out, query...)), nil
}

func isNormal(path string) bool {
	for i := 1; i < len(path); i++ {
		if c := path[i]; c == '%' || c == '\\' || c == '.' && path[i-1] == '/' {
			return false
		}
	}
	return true
}

func appendDecoded(out []byte, path string) ([]byte, error) {
	for i := 0; i < len(path); i++ {
		switch c := path[i]; c {
		case '\\':
			out = append(out, '/')
		case '%':
			digits := path[i+1 : min(i+3, len(path))]
			decoded, valid := unhex(digits)
			switch {
			case valid && decoded == 0:
				return nil, ErrNullInPath
			case valid && isUnreserved(decoded):
				out = append(out, decoded)
				i += 2
			case strings.HasPrefix(strings.TrimLeft(digits, "0123456789abcdefABCDEF"), "%"):
				// Decoding what follows could complete this escape, as in "%%32e".
				out = append(out, "%25"...)
			default:
				out = append(out, c)
			}
		default:
			out = append(out, c)
		}
	}
	return out, nil
}

func unhex(digits string) (byte, bool) {
	n, err := strconv.ParseUint(digits, 16, 8)
	return byte(n), err == nil && len(digits) == 2
}

func isUnreserved(c byte) bool {
	return 'a' <= lower(c) && lower(c) <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '.' || c == '_' || c == '~'
}

// removeDotSegments follows RFC 3986, 5.2.4, in place. The path starts with "/".
func removeDotSegments(path []byte) []byte {
	out := path[:0]
	for rest := path; len(rest) > 0; {
		end := 1 + bytes.IndexByte(rest[1:], '/')
		if end == 0 {
			end = len(rest)
		}
		segment := rest[:end]
		rest = rest[end:]
		switch string(segment) {
		case "/..":
			out = out[:max(0, bytes.LastIndexByte(out, '/'))]
		case "/.":
		default:
			out = append(out, segment...)
			continue
		}
		if len(rest) == 0 {
			out = append(out, '/')
		}
	}
	return out
}
