package kubernetes

import (
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/config/model"
)

// Secrets and ConfigMaps that rules name are watched one by one, as the kubelet does it, so a node holds no others.

var trimConfigMap = trimming(func(d *configMapDocument, o *object) bool {
	d.Metadata = metadata{Name: o.Name, Namespace: o.Namespace}
	keep(d.Data, func(key string) bool { return key == "ca.crt" })
	return true
})

var trimNamespaceToLabels = trimming(func(d *document, _ *object) bool {
	d.keepLabels(anyKey)
	return true
})

// namedWatch is that of one object, or of the Namespaces.
type namedWatch struct {
	*watcher
	// refused says that it has never been allowed. The object then counts as missing, and holds up no plan.
	refused bool
}

// rewatchNamed starts and stops watchers by the needs.
func (c *cluster) rewatchNamed() {
	wanted := map[resource]trimmer{}
	for _, name := range c.needs.ConfigMaps {
		wanted[configMaps.named(name)] = trimConfigMap
	}
	for _, name := range c.needs.Secrets {
		if all := c.source.opts.SecretNamespaces; !slices.Contains(all, "*") && !slices.Contains(all, name.Namespace) {
			wanted[secrets.named(name)] = trimSecret
		}
	}
	if c.needs.Namespaces {
		wanted[namespaces] = trimNamespaceToLabels
	}
	for r, w := range c.named {
		if wanted[r] == nil {
			w.abandon()
			delete(c.named, r)
			c.source.refusals.set(r, false)
		}
	}
	for r, trim := range wanted {
		if c.named[r] == nil {
			c.named[r] = c.watchNamed(r, trim)
		}
	}
}

func (c *cluster) watchNamed(r resource, trim trimmer) *namedWatch {
	w := &namedWatch{watcher: &watcher{resource: r, trim: trim, within: c.step}}
	w.changed = func(old, next *object) {
		for _, change := range c.source.changeOf(r, old, next) {
			c.send(r.kind, nameOf(old, next), change.Data)
			c.source.writer.wake()
		}
	}
	w.excused = func(err error) bool {
		refused := apierrors.IsForbidden(err) && !w.listed.Load()
		c.step(func() {
			if c.named[r] == w && (refused || err == nil) {
				w.refused = refused
				c.source.refusals.set(r, refused)
			}
		})
		return refused
	}
	c.source.start(c.ctx, w.watcher)
	return w
}

// hasNamed reports whether each has been listed or refused.
func (c *cluster) hasNamed() bool {
	for _, w := range c.named {
		if !w.listed.Load() && !w.refused {
			return false
		}
	}
	return true
}

func (r resource) named(name model.ObjectName) resource {
	r.namespace, r.name = name.Namespace, name.Name
	return r.where("metadata.name", name.Name)
}
