package kubernetes

import (
	"bytes"
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/tools/cache"

	"shunt/daemon/source"
)

// watcher is the informer of one resource. It is its own event handler.
type watcher struct {
	resource
	source *Source
	gate   *gate

	store      cache.Store
	controller cache.Controller
	stop       context.CancelFunc
}

func (s *Source) newWatcher(r resource, gate *gate) *watcher {
	w := &watcher{resource: r, source: s, gate: gate}
	client := s.client.Resource(r.GroupVersionResource).Namespace(r.namespace)
	prototype := &unstructured.Unstructured{}
	prototype.SetGroupVersionKind(r.GroupVersion().WithKind(r.kind))
	w.store, w.controller = cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: &cache.ListWatch{
			ListWithContextFunc: func(ctx context.Context, options metav1.ListOptions) (runtime.Object, error) {
				options.FieldSelector = r.fields
				return client.List(ctx, options)
			},
			WatchFuncWithContext: func(ctx context.Context, options metav1.ListOptions) (watch.Interface, error) {
				options.FieldSelector = r.fields
				return client.Watch(ctx, options)
			},
		},
		ObjectType: prototype,
		Handler:    w,
		Transform: func(item any) (any, error) {
			if whole, ok := item.(*unstructured.Unstructured); ok {
				return trim(whole, s.opts.NodeName)
			}
			return item, nil
		},
	})
	return w
}

// inputName is the File of the object's diagnostics, such as "kubernetes:VirtualService/shop/web".
func (w *watcher) inputName(o *object) string {
	return "kubernetes:" + w.kind + "/" + cache.MetaObjectToName(o).String()
}

// OnAdd implements cache.ResourceEventHandler.
func (w *watcher) OnAdd(item any, _ bool) { w.OnUpdate(&object{}, item) }

// OnUpdate implements cache.ResourceEventHandler. Most updates touch nothing that is kept, and end here.
func (w *watcher) OnUpdate(before, after any) {
	old, _ := before.(*object)
	o, _ := after.(*object)
	if w.custom || w.kind == "Service" {
		w.source.events.track(w.inputName(o), subject{w.resource, o.Namespace, o.Name, o.UID, o.Generation})
	}
	if !bytes.Equal(old.data, o.data) {
		w.gate.send(source.Change{Name: w.inputName(o), Data: o.data, FromAPI: true, Deleted: o.data == nil})
	}
	switch provider := w.source.Pods; {
	case provider == nil:
	case w.kind == namespaces.kind:
		provider.SetNamespace(o.Name, o.Labels)
	default:
		if old.pod != nil && old.UID != o.UID { // Deleted and made again while the watch was broken.
			provider.DeletePod(old.pod.UID)
		}
		if o.pod != nil {
			provider.SetPod(*o.pod)
		}
	}
}

// OnDelete implements cache.ResourceEventHandler.
func (w *watcher) OnDelete(item any) {
	if missed, ok := item.(cache.DeletedFinalStateUnknown); ok {
		item = missed.Obj
	}
	o, ok := item.(*object)
	if !ok {
		return
	}
	w.source.events.forget(w.inputName(o))
	provider := w.source.Pods
	if w.kind != namespaces.kind {
		w.gate.send(source.Change{Name: w.inputName(o), Deleted: true})
	} else if provider != nil {
		provider.SetNamespace(o.Name, nil)
	}
	if w.kind == "Pod" && provider != nil {
		provider.DeletePod(string(o.UID))
	}
}
