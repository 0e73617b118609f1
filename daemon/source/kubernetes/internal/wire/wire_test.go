package wire

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
	"k8s.io/apimachinery/pkg/watch"
)

func answerOf(mediaType string, body []byte) *http.Response {
	return &http.Response{StatusCode: http.StatusBadGateway, Header: http.Header{"Content-Type": {mediaType}}, Body: io.NopCloser(bytes.NewReader(body))}
}

type named struct {
	Metadata struct {
		Name       string            `json:"name" pb:"1"`
		Generation int64             `json:"generation" pb:"7"`
		Labels     map[string]string `json:"labels" pb:"11"`
		Finalizers []string          `json:"finalizers" pb:"14"`
	} `json:"metadata" pb:"1"`
}

func lists(t testing.TB) map[string][]byte {
	list := &metav1.PartialObjectMetadataList{ListMeta: metav1.ListMeta{Continue: "next"}, Items: []metav1.PartialObjectMetadata{
		{ObjectMeta: metav1.ObjectMeta{Name: "a", Labels: map[string]string{"k": "v"}}}, {ObjectMeta: metav1.ObjectMeta{Name: "b"}},
	}}
	encoded, err := runtime.Encode(protobuf.NewSerializer(nil, nil), list)
	if err != nil {
		t.Fatal(err)
	}
	return map[string][]byte{
		Protobuf:           encoded,
		"application/json": []byte(`{"items": [{"metadata": {"name": "a"}}, {"metadata": {"name": "b"}}], "kind": "List", "metadata": {"continue": "next"}}`),
	}
}

// A list that passed for whole would delete the objects that it lacks.
func TestAListThatIsCutIsNeverTakenForWhole(t *testing.T) {
	for mediaType, whole := range lists(t) {
		for size := range len(whole) + 1 {
			names := ""
			meta, err := List(answerOf(mediaType, whole[:size]), func(o Object) error {
				var item named
				err := o.Decode(&item)
				names += item.Metadata.Name
				return err
			})
			if complete := names == "ab" && meta.Continue == "next"; err == nil && !complete || err != nil && size == len(whole) {
				t.Errorf("%d of %d bytes of %s gave %q, %+v and %v", size, len(whole), mediaType, names, meta, err)
			}
		}
	}
}

func TestAProxysErrorPageIsAnError(t *testing.T) {
	failure, ok := errors.AsType[*apierrors.StatusError](Failure(answerOf("text/html", []byte("<html>"))))
	if !ok || failure.ErrStatus.Code != http.StatusBadGateway {
		t.Errorf("got %v", failure)
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add(lists(f)[Protobuf])
	f.Add([]byte("\x00\x00\x00\x11\n\x05ADDED\x12\x08\n\x06k8s\x00\x12\x00"))
	f.Fuzz(func(_ *testing.T, body []byte) { // Nothing may panic.
		_, _ = List(answerOf(Protobuf, body), func(o Object) error { return o.Decode(new(named)) })
		_ = Watch(answerOf(Protobuf, body), func(_ watch.EventType, o Object) error { return o.Decode(new(named)) })
		_ = Failure(answerOf(Protobuf, body))
	})
}
