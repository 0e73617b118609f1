package config_test

import (
	"fmt"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
)

func TestEveryTrafficKindThatIsPassedOverDrawsAWarning(t *testing.T) {
	for kind, want := range map[string]string{
		"gateway.networking.k8s.io/v1 ListenerSet":            "opens no port",
		"gateway.networking.x-k8s.io/v1alpha1 XMesh":          "no effect",
		"route.openshift.io/v1 Route":                         "write an HTTPRoute",
		"gateway.networking.x-k8s.io/v1alpha1 XListenerSet":   "opens no port",
		"inference.networking.k8s.io/v1 InferencePool":        "no effect",
		"gateway.envoyproxy.io/v1alpha1 SecurityPolicy":       "let through",
		"gateway.envoyproxy.io/v1alpha1 BackendTrafficPolicy": "no effect",
		"networking.k8s.io/v1 Ingress":                        "opens no port",
		"extensions/v1beta1 Ingress":                          "opens no port",
		"networking.k8s.io/v1 NetworkPolicy":                  "",
		"multicluster.x-k8s.io/v1alpha1 ServiceImport":        "no effect",
		"install.istio.io/v1alpha1 IstioOperator":             "mesh configuration",
		"authentication.istio.io/v1alpha1 MeshPolicy":         "let through",
		"consul.hashicorp.com/v1alpha1 TerminatingGateway":    "no effect",
		"mesh.consul.hashicorp.com/v2beta1 HTTPRoute":         "no effect",
		"policy.linkerd.io/v1alpha1 AuthorizationPolicy":      "let through",
		"gateway.solo.io/v1 VirtualService":                   "no effect",

		"apps/v1 Deployment": "", "extensions/v1beta1 Deployment": "", "v1 ConfigMap": "", "cert-manager.io/v1 Certificate": "",
		"kustomize.config.k8s.io/v1beta1 Kustomization": "", " Kustomization": "", "notsolo.io/v1 Route": "",
	} {
		apiVersion, name, _ := strings.Cut(kind, " ")
		_, diags := configtest.Load(config.Options{}, fmt.Sprintf("apiVersion: %s\nkind: %s\nmetadata: {name: a}\nspec: {}", apiVersion, name))
		if want != "" {
			configtest.Says(t, diags, model.Warning, name, want)
		}
		if diags.HasErrors() || want == "" && len(diags) > 0 {
			t.Errorf("%s draws %v", kind, diags)
		}
	}
}

func TestTheMeshConfigMapDrawsAWarning(t *testing.T) {
	load := func(name, mesh string) model.Diagnostics {
		_, diags := configtest.Load(config.Options{}, fmt.Sprintf("apiVersion: v1\nkind: ConfigMap\nmetadata: {name: %s}\ndata:\n  mesh: %q", name, mesh))
		return diags
	}
	configtest.Says(t, load("istio-canary", "{{ broken"), model.Warning, "0.yaml:5: warning: data.mesh: shunt does not read Istio's mesh configuration")
	configtest.Says(t, load("shared", "outboundTrafficPolicy: {mode: REGISTRY_ONLY}\ndefaultConfig: {gatewayTopology: {numTrustedProxies: 1}}"),
		model.Warning, "in spite of REGISTRY_ONLY", "for numTrustedProxies, set --trusted-proxies")
	if diags := load("renderer", "triangles: 500"); len(diags) > 0 {
		t.Errorf("an unrelated ConfigMap draws %v", diags)
	}
}
