package apisim

import (
	"bytes"
	"encoding/json"
	"io"
	"mime"
	"net/http"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
	"k8s.io/apimachinery/pkg/watch"
)

// answer writes to a client in the form that it asked for. A client that has left shows in Done, so errors are dropped.
type answer struct {
	*Request
	w http.ResponseWriter
}

// negotiate takes the first acceptable form. Custom resources have no protobuf, though their metadata has.
func negotiate(w http.ResponseWriter, r *http.Request, request *Request, t *table) (*answer, error) {
	a, partial := &answer{request, w}, "PartialObjectMetadata"
	if request.Resource != "" && !request.Watch {
		partial += "List"
	}
	w.Header().Set("Content-Type", runtime.ContentTypeJSON)
	for option := range strings.SplitSeq(r.Header.Get("Accept"), ",") {
		mediaType, params, _ := mime.ParseMediaType(option)
		metadataOnly := params["as"] == partial && params["g"] == metav1.GroupName && params["v"] == "v1"
		switch {
		case params["as"] != "" && !metadataOnly:
			continue
		case mediaType == runtime.ContentTypeProtobuf && (metadataOnly || t == nil || !t.custom):
			a.Protobuf = true
			w.Header().Set("Content-Type", mediaType)
		case mediaType != runtime.ContentTypeJSON && mediaType != "*/*" && mediaType != "":
			continue
		}
		a.MetadataOnly = metadataOnly
		return a, nil
	}
	return a, apierrors.NewGenericServerResponse(http.StatusNotAcceptable, r.Method, resourceOf(definitionKind), "", "", 0, false)
}

func (a *answer) Write(p []byte) (int, error) {
	a.Bytes.Add(int64(len(p)))
	return a.w.Write(p)
}

func (a *answer) encode(o runtime.Object, to io.Writer) {
	if a.Protobuf {
		_ = protobuf.NewSerializer(scheme, scheme).Encode(o, to)
	} else {
		_ = json.NewEncoder(to).Encode(o)
	}
}

func (a *answer) send(o runtime.Object) { a.encode(o, a) }

// shape returns an object, or its metadata.
func (a *answer) shape(o Object) runtime.Object {
	if !a.MetadataOnly {
		return o
	}
	partial := meta.AsPartialObjectMetadata(o)
	partial.SetGroupVersionKind(metav1.SchemeGroupVersion.WithKind("PartialObjectMetadata"))
	return partial
}

func (a *answer) sendList(t *table, entries []*entry, listMeta metav1.ListMeta) error {
	kind := t.kind.GroupVersion().WithKind(t.kind.Kind + "List")
	list, err := scheme.New(kind)
	if a.MetadataOnly {
		list, kind = &metav1.PartialObjectMetadataList{}, metav1.SchemeGroupVersion.WithKind("PartialObjectMetadataList")
	} else if err != nil {
		list = &unstructured.UnstructuredList{}
	}
	items := make([]runtime.Object, len(entries))
	for i, e := range entries {
		items[i] = a.shape(t.object(e, e.version))
	}
	if err := meta.SetList(list, items); err != nil {
		return err
	}
	list.GetObjectKind().SetGroupVersionKind(kind)
	list.(metav1.ListInterface).SetResourceVersion(listMeta.ResourceVersion)
	list.(metav1.ListInterface).SetContinue(listMeta.Continue)
	a.send(list)
	return nil
}

func (a *answer) sendEvent(kind watch.EventType, o runtime.Object) {
	var raw bytes.Buffer
	a.encode(o, &raw)
	event := &metav1.WatchEvent{Type: string(kind), Object: runtime.RawExtension{Raw: raw.Bytes()}}
	if a.Protobuf {
		_ = protobuf.NewRawSerializer(scheme, scheme).Encode(event, protobuf.LengthDelimitedFramer.NewFrameWriter(a))
	} else {
		a.send(event)
	}
}

func (a *answer) flush() { _ = http.NewResponseController(a.w).Flush() }
