package kubernetes

import (
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/config/model"
	"shunt/daemon/source/kubernetes/internal/wire"
	"shunt/internal/apisim"
)

func TestOnlyAPodThatIsSteeredComesWithItsAccount(t *testing.T) {
	shop := func(labels map[string]string) *corev1.Namespace {
		return &corev1.Namespace{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Namespace"}, ObjectMeta: metav1.ObjectMeta{Name: "shop", Labels: labels}}
	}
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.opts.Identity = true
		s.api.Put(shop(nil))
		for n, change := range []func(*corev1.Pod){
			func(*corev1.Pod) {},
			func(p *corev1.Pod) { p.Labels["shunt/steer"] = "enabled" },
			func(p *corev1.Pod) { p.Labels["shunt/steer"] = "disabled" },
			func(p *corev1.Pod) { p.Spec.HostNetwork = true },
			func(p *corev1.Pod) {
				p.Spec.Containers = append(p.Spec.Containers, corev1.Container{Name: "istio-proxy"})
			},
		} {
			pod := podOf("web", n, "v1")
			pod.Spec.ServiceAccountName = "web"
			change(pod)
			s.api.Put(pod)
		}
	})
	s.want(model.Needs{Pods: []model.PodSelector{{Namespace: "shop"}}})
	until := func(want string) {
		t.Helper()
		s.until("accounts for the pods "+want, func() bool {
			got := ""
			for _, n := range "01234" {
				if strings.Contains(s.inputs["Pod/shop/web-"+string(n)], `"serviceAccountName":"web"`) {
					got += string(n)
				}
			}
			return got == want
		})
	}
	until("1")
	s.api.Put(shop(map[string]string{"shunt/steer": "enabled"}))
	until("01")
	s.api.Put(shop(map[string]string{"shunt/steer": "enabled", "istio.io/dataplane-mode": "ambient"}))
	until("")
}

func TestAPolicyKeepsItsMarkOfADryRun(t *testing.T) {
	o, err := trimCustom(resource{kind: "AuthorizationPolicy"}, wire.Object{Data: []byte(`{"metadata": {"name": "a", "annotations": {"istio.io/dry-run": "true"}}}`)})
	if err != nil || !strings.Contains(string(o.data), `"istio.io/dry-run":"true"`) {
		t.Errorf("got %+v, error %v", o, err)
	}
}
