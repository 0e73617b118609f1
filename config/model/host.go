package model

import "strings"

// IsWildcard reports whether a host pattern is "*" or starts with "*".
func IsWildcard(pattern string) bool { return strings.HasPrefix(pattern, "*") }

// HostCovers reports whether every name that host stands for is matched by
// pattern. Either may be a wildcard, whose star stands for one character or
// more. Both must be in lower case.
func HostCovers(pattern, host string) bool {
	suffix, wild := strings.CutPrefix(pattern, "*")
	if !wild {
		return pattern == host
	}
	return suffix == "" || len(host) > len(suffix) && strings.HasSuffix(host, suffix)
}
