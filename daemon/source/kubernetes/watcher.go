package kubernetes

import (
	"bytes"
	"context"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/tools/cache"

	"shunt/daemon/source"
)

// watcher is the informer of one resource. It is its own event handler.
type watcher struct {
	resource
	source *Source
	gate   *gate
	client dynamic.ResourceInterface
	// refused says that a new watch would be, whatever the one that is open does. It belongs to Run's goroutine.
	refused bool

	store      cache.Store
	controller cache.Controller
	stop       context.CancelFunc
}

func (s *Source) newWatcher(r resource, gate *gate) *watcher {
	w := &watcher{resource: r, source: s, gate: gate, client: s.client.Resource(r.GroupVersionResource).Namespace(r.namespace)}
	prototype := &unstructured.Unstructured{}
	prototype.SetGroupVersionKind(r.GroupVersion().WithKind(r.kind))
	w.store, w.controller = cache.NewInformerWithOptions(cache.InformerOptions{
		ListerWatcher: &cache.ListWatch{ListWithContextFunc: w.list, WatchFuncWithContext: w.watch},
		ObjectType:    prototype,
		Handler:       w,
		Transform: func(item any) (any, error) {
			if whole, ok := item.(*unstructured.Unstructured); ok {
				return trim(whole, s.opts.NodeName)
			}
			return item, nil
		},
	})
	return w
}

// part is the watcher's name among the source's troubles. A CRD's next version may start before this one has stopped.
func (w *watcher) part() string { return w.key() + " " + w.Version }

func (w *watcher) run(ctx context.Context) {
	defer w.source.troubles.Clear(w.part())
	w.controller.RunWithContext(ctx)
}

// list does not end a trouble: only a watch keeps the objects up to date.
func (w *watcher) list(ctx context.Context, options metav1.ListOptions) (runtime.Object, error) {
	options.FieldSelector = w.fields
	list, err := w.client.List(ctx, options)
	if err != nil {
		w.source.note(ctx, w.part(), "list "+w.GroupResource().String(), err)
	}
	return list, err
}

func (w *watcher) watch(ctx context.Context, options metav1.ListOptions) (watch.Interface, error) {
	options.FieldSelector = w.fields
	opened, err := w.client.Watch(ctx, options)
	// An older server refuses a watch that begins with a list, and the informer then asks for the two apart.
	if options.SendInitialEvents == nil || !apierrors.IsInvalid(err) && !apierrors.IsBadRequest(err) {
		w.source.note(ctx, w.part(), "watch "+w.GroupResource().String(), err)
	}
	return opened, err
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
