package envoyv3

import (
	"maps"
	"slices"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

// subsets is an lb_subset_config.
type subsets struct {
	selectors []selector
	fallback  string
	standard  model.Labels
}

type selector struct {
	// keys and fallbackKeys are sorted.
	keys, fallbackKeys []string
	fallback           string
}

// readSubsets returns nil if there are no selectors, since Envoy then ignores metadata_match.
func readSubsets(o *doc.Object) *subsets {
	defer o.Done()
	o.Ignore("locality_weight_aware") // Localities keep their weights in a subset in any case.
	inert(o, notBuilt, "scale_locality_weight panic_mode_any list_as_any")
	if enum(o.Get("metadata_fallback_policy"), "METADATA_NO_FALLBACK FALLBACK_LIST") == "FALLBACK_LIST" {
		refuse(o, misleads, "metadata_fallback_policy")
	}
	s := &subsets{fallback: enum(o.Get("fallback_policy"), "NO_FALLBACK ANY_ENDPOINT DEFAULT_SUBSET"), standard: readLabels(o.Get("default_subset"))}
	keys := func(v doc.Value) []string {
		return slices.Compact(slices.Sorted(slices.Values(each(v, doc.Value.Text))))
	}
	for item := range objects(o.Get("subset_selectors")) {
		item.Ignore("single_host_per_subset") // It only saves Envoy work.
		own := selector{
			keys(item.Get("keys")), keys(item.Get("fallback_keys_subset")),
			enum(item.Get("fallback_policy"), "NOT_DEFINED NO_FALLBACK ANY_ENDPOINT DEFAULT_SUBSET KEYS_SUBSET"),
		}
		isForeign := func(key string) bool { return !slices.Contains(own.keys, key) }
		if n := len(own.fallbackKeys); own.fallback == "KEYS_SUBSET" && (n == 0 || n >= len(own.keys) || slices.ContainsFunc(own.fallbackKeys, isForeign)) {
			item.Errorf("KEYS_SUBSET needs a fallback_keys_subset with some of the keys, and not all")
		}
		s.selectors = append(s.selectors, own)
	}
	if len(s.selectors) == 0 {
		return nil
	}
	return s
}

// choose returns the labels of the endpoints that serve a metadata_match. It reports false if none do.
func (s *subsets) choose(match model.Labels, endpoints []model.Endpoint) (model.Labels, bool) {
	if s == nil {
		return nil, true
	}
	fallback := s.fallback
	keys := sortedKeys(match)
	if i := slices.IndexFunc(s.selectors, func(own selector) bool { return len(keys) > 0 && slices.Equal(own.keys, keys) }); i >= 0 {
		switch own := s.selectors[i]; {
		case slices.ContainsFunc(endpoints, func(e model.Endpoint) bool { return match.Selects(e.Labels) }):
			return match, true
		case own.fallback == "KEYS_SUBSET":
			fewer := maps.Clone(match)
			maps.DeleteFunc(fewer, func(key, _ string) bool { return !slices.Contains(own.fallbackKeys, key) })
			return s.choose(fewer, endpoints)
		case own.fallback != "NOT_DEFINED":
			fallback = own.fallback
		}
	}
	if fallback == "DEFAULT_SUBSET" {
		return s.standard, true
	}
	return nil, fallback == "ANY_ENDPOINT"
}
