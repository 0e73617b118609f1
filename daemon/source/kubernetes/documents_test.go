package kubernetes

import (
	"encoding/json"
	"testing"

	corev1 "k8s.io/api/core/v1"
	discoveryv1 "k8s.io/api/discovery/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/randfill"

	"shunt/daemon/source/kubernetes/internal/wire"
)

type message interface{ Marshal() ([]byte, error) }

// agree fills every field of a real type at random. A document must get the same from its protobuf as from its JSON.
func agree[D any](t *testing.T, newReal func() message) {
	filler := randfill.NewWithSeed(1).NilChance(0).NumElements(1, 2).Funcs(
		func(f *metav1.FieldsV1, _ randfill.Continue) { *f = metav1.FieldsV1{} },
		func(v *intstr.IntOrString, c randfill.Continue) {
			if *v = intstr.FromInt32(c.Int31()); c.Bool() {
				*v = intstr.FromString(c.String(8))
			}
		},
	)
	for range 10 {
		whole := newReal()
		filler.Fill(whole)
		var texts [2][]byte
		for i, marshal := range []func() ([]byte, error){whole.Marshal, func() ([]byte, error) { return json.Marshal(whole) }} {
			data, err := marshal()
			d := new(D)
			if err == nil {
				err = wire.Object{Data: data, Protobuf: i == 0}.Decode(d)
			}
			if err != nil {
				t.Fatal(err)
			}
			header := any(d).(interface{ header() *document }).header()
			header.APIVersion, header.Kind = "", "" // In protobuf, the envelope has them.
			texts[i], _ = json.Marshal(d)
		}
		if string(texts[0]) != string(texts[1]) {
			t.Fatalf("%T:\nfrom protobuf %s\nfrom JSON     %s", whole, texts[0], texts[1])
		}
	}
}

func TestDocumentsAgreeWithTheRealTypes(t *testing.T) {
	agree[document](t, func() message { return new(metav1.PartialObjectMetadata) })
	agree[document](t, func() message { return new(corev1.Node) })
	agree[podDocument](t, func() message { return new(corev1.Pod) })
	agree[serviceDocument](t, func() message { return new(corev1.Service) })
	agree[secretDocument](t, func() message { return new(corev1.Secret) })
	agree[configMapDocument](t, func() message { return new(corev1.ConfigMap) })
	agree[sliceDocument](t, func() message { return new(discoveryv1.EndpointSlice) })
}
