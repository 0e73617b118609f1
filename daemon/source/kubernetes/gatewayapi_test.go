package kubernetes

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/yaml"

	"shunt/config/model"
	"shunt/daemon/source"
	"shunt/internal/apisim"
)

func gatewayKind(kind string) schema.GroupVersionKind {
	return schema.GroupVersionKind{Group: gatewayGroup, Version: "v1", Kind: kind}
}

// gatewayObject returns one of the namespace shop, in its seventh generation. rest is fields of a flow mapping.
func gatewayObject(kind, name, rest string) *unstructured.Unstructured {
	o := new(unstructured.Unstructured)
	if err := yaml.Unmarshal(fmt.Appendf(nil, "{apiVersion: %s/v1, kind: %s, metadata: {name: %s, generation: 7}, %s}", gatewayGroup, kind, name, rest), o); err != nil {
		panic(err)
	}
	if kind != "GatewayClass" {
		o.SetNamespace("shop")
	}
	return o
}

func webRoute(backend, status string) *unstructured.Unstructured {
	return gatewayObject("HTTPRoute", "web", `spec: {parentRefs: [{group: "", kind: Service, name: web}],
 rules: [{backendRefs: [{name: `+backend+`, port: 80}]}]}, status: {`+status+`}`)
}

func (s *simulated) forbid(which func(*apisim.Request) bool) {
	s.api.Gate(func(r *apisim.Request) error {
		if which(r) {
			return apierrors.NewForbidden(schema.GroupResource{}, "", errors.New("not allowed"))
		}
		return nil
	})
}

func (s *simulated) count(which func(*apisim.Request) bool) int {
	return len(slices.DeleteFunc(s.api.Requests(), func(r *apisim.Request) bool { return !which(r) }))
}

func inPath(text string) func(*apisim.Request) bool {
	return func(r *apisim.Request) bool { return strings.Contains(r.Path, text) }
}

func TestBothKindsOfGatewayHaveTheirOwnInputs(t *testing.T) {
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		older := gatewayKind("Gateway")
		older.Version = "v1beta1"
		s.api.Define(older)
		s.api.Define(apisim.Istio("Gateway"))
		s.api.Put(gatewayObject("Gateway", "edge", "spec: {}, status: {addresses: [{value: 10.0.0.1}]}"), apisim.Rule("Gateway", "shop", "edge", "{}"))
	})
	const input = "Gateway.gateway.networking.k8s.io/shop/edge"
	equal(t, "the inputs", s.names("Gateway"), input+" Gateway/shop/edge")
	s.until("an input with no status", func() bool {
		return strings.Contains(s.inputs[input], "v1beta1") && !strings.Contains(s.inputs[input], "status")
	})
	s.until("word that nobody writes", func() bool { return strings.Contains(s.Health().Unwritten, "--status-lease") })
}

func TestARoleWithoutGatewayAPIHoldsUpNothing(t *testing.T) {
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		s.pace.refused = s.pace.maxRetry
		s.api.Define(apisim.Istio("VirtualService"))
		s.api.Define(gatewayKind("HTTPRoute"))
		s.api.Put(webRoute("web", ""), apisim.Rule("VirtualService", "shop", "web", "{hosts: [web]}"))
		s.forbid(func(r *apisim.Request) bool { return r.Resource == "httproutes" })
	})
	equal(t, "the other rules", s.names("Virtual"), routeInput)
	if health := s.Health(); health.Cause != "" || !strings.Contains(health.Limited, "httproutes.gateway.networking.k8s.io") {
		t.Errorf("the health is %+v", health)
	}
	s.api.Gate(nil)
	s.untilHas("HTTPRoute/shop/web", "")
	s.until("the end of the limit", func() bool { return s.Health().Limited == "" })

	// What has been read is never given up for a refusal.
	s.forbid(func(r *apisim.Request) bool { return r.Resource == "httproutes" })
	s.api.Restart()
	s.untilStale(source.Denied, "httproutes")
	equal(t, "the route", s.names("HTTPRoute"), "HTTPRoute/shop/web")
}

func TestOnlyNamedObjectsAreRead(t *testing.T) {
	in := func(name string) metav1.ObjectMeta { return metav1.ObjectMeta{Namespace: "shop", Name: name} }
	named := func(name string) []model.ObjectName { return []model.ObjectName{{Namespace: "shop", Name: name}} }
	s := simulate(t, apisim.Options{Streams: true}, func(s *simulated) {
		for _, name := range []string{"used", "other"} {
			s.api.Put(&corev1.ConfigMap{ObjectMeta: in(name), Data: map[string]string{"ca.crt": "roots", "password": "x"}},
				&corev1.Secret{ObjectMeta: in(name), Data: map[string][]byte{"tls.crt": {1}}})
		}
		s.api.Put(&corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "shop", Labels: map[string]string{"team": "a"}}})
	})
	all := func() string { return s.names("ConfigMap") + "," + s.names("Secret") + "," + s.names("Namespace") }
	equal(t, "requests with no need", s.count(inPath("configmaps"))+s.count(inPath("secrets"))+s.count(inPath("leases")), 0)

	s.want(model.Needs{ConfigMaps: named("used"), Secrets: named("used"), Namespaces: true})
	equal(t, "what is needed", all(), "ConfigMap/shop/used,Secret/shop/used,Namespace/shop")
	s.untilHas("ConfigMap/shop/used", `"data":{"ca.crt":"roots"}`)
	s.untilHas("Namespace/shop", `"team":"a"`)

	s.forbid(inPath("secrets"))
	s.want(model.Needs{ConfigMaps: named("later"), Secrets: named("other")})
	equal(t, "what is missing or refused", all(), ",,")
	if health := s.Health(); health.Cause != "" || !strings.Contains(health.Limited, "the Secret shop/other") {
		t.Errorf("the health is %+v", health)
	}
	s.api.Put(&corev1.ConfigMap{ObjectMeta: in("later")})
	s.untilHas("ConfigMap/shop/later", "")

	s.want(model.Needs{})
	equal(t, "the limit", s.Health().Limited, "")
}
