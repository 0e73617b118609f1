package kube

import (
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"shunt/internal/sandbox/sandboxtest"
)

const (
	releaseNamespace = "shunt-system"
	gatewayNamespace = "edge"
	steered          = "shunt/steer: enabled"
	// unsteered answers at every Service's own address, where kube-proxy would.
	unsteered = "unsteered"
)

// cluster has the chart installed. Node a has the systemd cgroup driver and NRI; b has cgroupfs and no NRI.
type cluster struct {
	*apiServer
	a, b  *node
	nodes []*node
	// token is that of the chart's service account.
	token string
	// image is the unpacked image.
	image    image
	hasIstio bool
}

func newCluster(t *testing.T) *cluster {
	sandboxtest.RequireRoot(t)
	c := &cluster{image: unpackImage(t), apiServer: newAPIServer(t)}
	must(t, forward())
	for _, port := range []string{":80", ":90"} {
		l, err := net.Listen("tcp", port)
		must(t, err)
		t.Cleanup(func() { l.Close() })
		go answerAs(unsteered, l)
	}
	c.install(t)
	c.a, c.b = newNode(t, c, "a", 1), newNode(t, c, "b", 2)
	c.nodes = []*node{c.a, c.b}
	c.a.startRuntime(t)
	for _, n := range c.nodes {
		n.startDaemon(t, c.daemonSet(t))
	}
	c.a.awaitPlugin(t)
	return c
}

func (c *cluster) helm(t *testing.T, verb string, args ...string) {
	t.Helper()
	t.Setenv("HOME", c.dir)
	output(t, tools+"helm", append([]string{verb, "shunt", "--namespace=" + releaseNamespace, "--kubeconfig=" + c.dir + "/kubeconfig"}, args...)...)
}

const chart = "../../deploy/chart"

// install has the API server check the plain manifests, and then installs the chart.
func (c *cluster) install(t *testing.T) {
	plain := read(t, "../../deploy/kubernetes/shunt.yaml")
	namespace, _, _ := strings.Cut(plain, "\n---\n")
	c.applyWith(t, applyQuery, namespace)
	c.applyWith(t, applyQuery+"&dryRun=All", plain)
	c.applyWith(t, applyQuery+"&dryRun=All", read(t, "../../deploy/kubernetes/uninstall.yaml"))

	c.namespace(t, gatewayNamespace, "")
	c.certificate(t, releaseNamespace, "operator")
	c.defineCRD(t, "monitoring.coreos.com", "v1", "PodMonitor")
	c.helm(t, "install", chart, "--set=gateway.labels.istio=edge,gateway.namespaces={"+gatewayNamespace+"},certSecret=operator,metrics.podMonitor.enabled=true")
	c.token = call[struct{ Status struct{ Token string } }](t, c.apiServer, http.MethodPost,
		"/api/v1/namespaces/"+releaseNamespace+"/serviceaccounts/shunt/token", `{"spec": {}}`).Status.Token
}

// defineCRD installs one with no schema.
func (c *cluster) defineCRD(t *testing.T, group, version, kind string) {
	plural := strings.ToLower(kind) + "s"
	c.installCRDs(t, fmt.Sprintf(`{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: %[1]s.%[2]s},
 spec: {group: %[2]s, scope: Namespaced, names: {kind: %[3]s, plural: %[1]s}, versions: [{name: %[4]s, served: true, storage: true,
  schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}]}}`, plural, group, kind, version),
		"/apis/"+group+"/"+version+"/"+plural)
}

func (c *cluster) namespace(t *testing.T, name, labels string) {
	t.Helper()
	c.apply(t, "{apiVersion: v1, kind: Namespace, metadata: {name: %s, labels: {%s}}}", name, labels)
}

func (c *cluster) certificate(t *testing.T, namespace, name string) {
	encode := base64.StdEncoding.EncodeToString
	c.apply(t, "{apiVersion: v1, kind: Secret, type: kubernetes.io/tls, metadata: {name: %s, namespace: %s}, data: {tls.crt: %s, tls.key: %s}}",
		name, namespace, encode([]byte(c.cert)), encode([]byte(c.key)))
}

// istio applies one of Istio's networking resources. The first call installs Istio's CRDs.
func (c *cluster) istio(t *testing.T, kind, namespace, name, spec string) object {
	t.Helper()
	if !c.hasIstio {
		const group = "/apis/networking.istio.io/v1/"
		c.installCRDs(t, read(t, tools+"istio-crds.yaml"), group+"virtualservices", group+"destinationrules", group+"gateways")
		c.hasIstio = true
	}
	return c.apply(t, "{apiVersion: networking.istio.io/v1, kind: %s, metadata: {name: %s, namespace: %s}, spec: {%s}}", kind, name, namespace, spec)
}
