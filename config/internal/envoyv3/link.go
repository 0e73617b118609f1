package envoyv3

import (
	"cmp"
	"maps"
	"net/netip"
	"path"
	"slices"

	"shunt/config/internal/dialect"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

type linker struct {
	*readkit.Linker
	files  []*file
	scopes []*scope
	// used are the tables that a listener serves.
	used map[*table]bool
	// overUDP are the names of the clusters that a udp_proxy sends to.
	overUDP map[string]bool
	bound   map[netip.AddrPort]model.Origin
}

// scope is one Envoy: a bootstrap with the files that it names, or a file that none names.
type scope struct {
	*linker
	// file gives it its name.
	file *file
	// ofListeners and ofClusters are the files that it takes those from.
	ofListeners, ofClusters []*file
	// prefix starts the names of its services.
	prefix   string
	clusters map[string]*linkedCluster
}

// Link adds the objects to the model. It should run after the readers that define services, which routes can name.
func Link(objects []dialect.Object, opts dialect.Options, cfg *model.Config, diags *model.Diagnostics) {
	l := &linker{
		Linker: readkit.NewLinker(cfg, diags, opts.ClusterDomain),
		used:   map[*table]bool{}, overUDP: map[string]bool{}, bound: map[netip.AddrPort]model.Origin{},
	}
	for _, object := range objects {
		if f, ok := object.(*file); ok {
			l.files = append(l.files, f)
			l.noteUDP(f)
		}
	}
	l.findScopes()
	for _, s := range l.scopes {
		s.addClusters()
	}
	for _, s := range l.scopes {
		if len(s.file.runtime) > 0 && cfg.Runtime == nil {
			cfg.Runtime = map[string]int64{}
		}
		maps.Copy(cfg.Runtime, s.file.runtime)
		cfg.RuntimeTrees = append(cfg.RuntimeTrees, s.file.runtimeTrees...)
		for _, f := range s.ofListeners {
			for _, listener := range f.listeners {
				s.addListener(listener)
			}
		}
	}
	for _, f := range l.files {
		for _, t := range f.tables {
			if !l.used[t] {
				(&scope{linker: l, file: f}).applyToServices(t)
			}
		}
	}
}

func (l *linker) findScopes() {
	var withListeners, withClusters []*file
	for _, f := range l.files {
		if f.isBootstrap {
			s := &scope{linker: l, file: f, ofListeners: append([]*file{f}, l.named(f.lds)...), ofClusters: append([]*file{f}, l.named(f.cds)...)}
			l.scopes, withListeners, withClusters = append(l.scopes, s), append(withListeners, s.ofListeners...), append(withClusters, s.ofClusters...)
			for _, ref := range []reference{f.lds, f.cds} {
				if ref.path != "" && len(l.named(ref)) == 0 {
					l.Diags.Warnf(ref.origin, "", "the file %s is not loaded, so it adds nothing; create it, or correct the path", ref.path)
				}
			}
		}
	}
	alone := map[string]*scope{} // By name, since a file may have several documents.
	for _, f := range l.files {
		listens, defines := len(f.listeners) > 0 && !slices.Contains(withListeners, f), len(f.clusters) > 0 && !slices.Contains(withClusters, f)
		s := alone[f.origin.File]
		if s == nil && (listens || defines) {
			s = &scope{linker: l, file: f}
			l.scopes, alone[f.origin.File] = append(l.scopes, s), s
		}
		if listens {
			s.ofListeners = append(s.ofListeners, f)
		}
		if defines {
			s.ofClusters = append(s.ofClusters, f)
		}
	}
}

// named returns the documents of the file at a reference's path, or else of the one that stands for it most closely.
func (l *linker) named(ref reference) []*file {
	best := ""
	for _, f := range l.files {
		switch name := f.origin.File; {
		case ref.path == "" || f.isBootstrap || !dialect.StandsFor(name, ref.path, ref.origin.File):
		case path.Clean(name) == ref.path || path.Clean(best) != ref.path && len(name) > len(best):
			best = name
		}
	}
	return slices.DeleteFunc(slices.Clone(l.files), func(f *file) bool { return f.origin.File != best || f.isBootstrap })
}

// find returns the resource that a reference names: in its file, or if it gives none in the scope's own, or else in any.
func find[T any](s *scope, ref reference, resources func(*file) []*T, name func(*file, *T) string) *T {
	files := s.named(ref)
	if ref.path == "" {
		files = slices.Concat([]*file{s.file}, slices.DeleteFunc(slices.Clone(s.files), func(f *file) bool { return f.isBootstrap }))
	}
	for _, f := range files {
		for _, resource := range resources(f) {
			if name(f, resource) == ref.name {
				return resource
			}
		}
	}
	return nil
}

// missing warns of a reference that leads nowhere.
func (s *scope) missing(ref reference, what, consequence string) {
	s.Diags.Warnf(ref.origin, "", "no %s %q is loaded from %s, so %s", what, ref.name, cmp.Or(ref.path, "any file"), consequence)
}

func sortedKeys[M ~map[string]V, V any](m M) []string { return slices.Sorted(maps.Keys(m)) }
