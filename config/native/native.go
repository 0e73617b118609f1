// Package native reads shunt's own kinds, in apiVersion shunt/v1: Runtime and Workload.
package native

import (
	"cmp"
	"maps"
	"math"
	"path"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const apiVersion = "shunt/v1"

type runtimeValues struct {
	name   string
	values map[string]int64
}

func (r *runtimeValues) ID() dialect.ID { return dialect.ID{Kind: "Runtime", Name: r.name} }

type workload struct{ model.Workload }

func (w *workload) ID() dialect.ID {
	return dialect.ID{Kind: "Workload", Namespace: w.Caller.Namespace, Name: w.Name}
}

// Claims reports whether the document is in shunt's own API group.
func Claims(d *doc.Document) bool { return d.Group() == "shunt" }

// Read checks one document.
func Read(d *doc.Document, opts dialect.Options, diags *model.Diagnostics) []dialect.Object {
	body := d.Body(diags)
	defer body.Done()
	body.Get("apiVersion").Enum(apiVersion)
	kind := body.Require("kind").Enum("Runtime", "Workload")
	spec := body.Require("spec")
	switch {
	case opts.FromAPI:
		body.Errorf("a %s acts on the whole node, so only a file can define one", kind)
	case kind == "Runtime":
		return []dialect.Object{readRuntime(d, spec.Object())}
	case kind == "Workload":
		return []dialect.Object{readWorkload(d, spec.Object(), opts)}
	}
	return nil
}

func readRuntime(d *doc.Document, spec *doc.Object) *runtimeValues {
	defer spec.Done()
	r := &runtimeValues{name: d.Name, values: map[string]int64{}}
	var walk func(prefix string, entries doc.Value)
	walk = func(prefix string, entries doc.Value) {
		for _, entry := range entries.Entries() {
			if key := prefix + entry.Key(); entry.Kind() == doc.Map {
				walk(key+".", entry)
			} else if entry.Exists() {
				r.values[key] = entry.Int(0, math.MaxInt64)
			}
		}
	}
	walk("", spec.Get("values"))
	return r
}

func readWorkload(d *doc.Document, spec *doc.Object, opts dialect.Options) *workload {
	defer spec.Done()
	w := &workload{model.Workload{
		Origin: d.Origin(), Name: d.Name,
		Caller: model.Caller{Namespace: cmp.Or(spec.Get("namespace").Name(), d.Namespace), Labels: maps.Clone(d.Labels)},
	}}
	if labels := spec.Get("labels").Labels(); w.Caller.Labels == nil {
		w.Caller.Labels = labels
	} else {
		maps.Copy(w.Caller.Labels, labels)
	}
	if account := spec.Get("serviceAccount"); opts.Identity {
		w.Caller.ServiceAccount = account.Account()
	} else if account.Account() != "" {
		account.Warnf("serviceAccount has no effect while identity is off; set --identity")
	}
	if ports := spec.Get("ports"); opts.Identity {
		w.Ports = doc.Each(ports, doc.Value.Port)
	} else if len(doc.Each(ports, doc.Value.Port)) > 0 {
		ports.Warnf("ports has no effect while identity is off; set --identity")
	}
	switch field, value := spec.OneOf("unit", "slice", "cgroup", "wholeHost"); field {
	case "unit":
		if w.Unit = readGlob(value); !strings.Contains(w.Unit, ".") {
			w.Unit += ".service"
		}
		if strings.Contains(w.Unit, "/") {
			value.Invalid("a unit name such as nginx.service; for a path, use cgroup")
		}
	case "slice":
		w.Slice = strings.TrimSuffix(value.Name(), ".slice") + ".slice"
		if strings.ContainsAny(w.Slice, "/*?[") || strings.HasPrefix(w.Slice, "-") {
			value.Invalid("a slice name such as apps.slice; for everything, use wholeHost")
		}
	case "cgroup":
		glob := readGlob(value)
		if w.Cgroup = strings.Trim(path.Clean("/"+glob), "/"); w.Cgroup == "" || slices.Contains(strings.Split(glob, "/"), "..") {
			value.Invalid("a path below the cgroup2 mount, such as system.slice/docker-*.scope; for everything, use wholeHost")
		}
	case "wholeHost":
		if w.WholeHost = value.Bool(); !w.WholeHost {
			value.Invalid("true; or remove it, and set unit, slice or cgroup")
		}
	default:
		spec.Errorf("selects no process; set unit, slice, cgroup or wholeHost")
	}
	return w
}

func readGlob(value doc.Value) string {
	glob := value.Name()
	if _, err := path.Match(glob, ""); err != nil {
		value.Invalid("a name or a pattern with *, ? and [ ]")
	}
	return glob
}

// Link adds the objects to the model. Of two values for a runtime key, the later one wins.
func Link(objects []dialect.Object, _ dialect.Options, cfg *model.Config, _ *model.Diagnostics) {
	for _, object := range objects {
		switch o := object.(type) {
		case *runtimeValues:
			if cfg.Runtime == nil {
				cfg.Runtime = map[string]int64{}
			}
			maps.Copy(cfg.Runtime, o.values)
		case *workload:
			cfg.Workloads = append(cfg.Workloads, &o.Workload)
		}
	}
}
