package model

import (
	"maps"
	"slices"
	"strings"
)

// Labels describe a workload or an endpoint, or select some of them.
type Labels map[string]string

// Selects reports whether other has every one of these labels.
func (l Labels) Selects(other Labels) bool {
	for key, want := range l {
		if got, ok := other[key]; !ok || got != want {
			return false
		}
	}
	return true
}

// String returns "k=v,k=v", sorted by key.
func (l Labels) String() string {
	pairs := make([]string, 0, len(l))
	for _, key := range slices.Sorted(maps.Keys(l)) {
		pairs = append(pairs, key+"="+l[key])
	}
	return strings.Join(pairs, ",")
}

// Caller is the identity of the workload that opened a connection.
type Caller struct {
	Namespace string `json:"namespace"`
	Labels    Labels `json:"labels,omitempty"`
	// ServiceAccount is empty for DefaultAccount.
	ServiceAccount string `json:"serviceAccount,omitempty"`
}

// Source is a condition on the caller. The zero value admits everyone.
type Source struct {
	Namespace string
	Labels    Labels
}

// Admits reports whether the caller meets the condition.
func (s Source) Admits(c Caller) bool {
	return (s.Namespace == "" || s.Namespace == c.Namespace) && s.Labels.Selects(c.Labels)
}

// IsZero reports whether the condition admits everyone.
func (s Source) IsZero() bool { return s.Namespace == "" && len(s.Labels) == 0 }

// Visibility says which namespaces see a resource. The zero value is public.
type Visibility struct {
	Private    bool
	Namespaces []string // Those that see a Private resource.
}

// Includes reports whether callers in the namespace see the resource.
func (v Visibility) Includes(namespace string) bool {
	return !v.Private || slices.Contains(v.Namespaces, namespace)
}
