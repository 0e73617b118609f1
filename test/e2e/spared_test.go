package e2e

import (
	"net/http"
	"strings"
	"testing"

	"shunt/internal/apisim"
	"shunt/test/harness"
)

func TestAServiceIsSparedAndReleasedWithNoPlan(t *testing.T) {
	n := newKubeNode(t)
	n.Write("outside.yaml", harness.Istio("ServiceEntry", "outside", `{hosts: [outside.test], addresses: [10.97.0.0/24],
		ports: [{number: 80, name: http, protocol: HTTP}], resolution: STATIC, endpoints: [{address: 10.1.0.1, ports: {http: 8080}}]}`))
	n.HTTP(kubeProxy, "10.97.0.1:80")
	n.HTTP(kubeProxy, "10.97.0.2:80")
	first, later := apisim.Service("default", "first", "10.97.0.1"), apisim.Service("default", "later", "10.97.0.2")
	n.api.Put(first)
	n.start("a")
	c := n.steeredClient()
	request := func(address string) harness.Request {
		return harness.Request{URL: "http://" + address, Header: http.Header{"Host": {"outside.test"}}}
	}
	await := func(address, answer, why string) {
		t.Helper()
		harness.Eventually(t, func() error {
			result := c.Send(request(address))
			return harness.Unless(result.Only(answer), "%s gives %+v", address, result)
		})
		harness.Eventually(t, func() error {
			output := n.Shunt("explain", "http://outside.test", "--address", address)
			return harness.Unless(strings.Contains(output, why), "%s", output)
		})
	}
	await("10.97.0.1", kubeProxy, "no rule names the service")
	await("10.97.0.2", "v1", "Host header decides")
	plans := n.Status().Rules.Plans

	n.api.Put(later)
	n.api.Delete(first)
	await("10.97.0.2", kubeProxy, "no rule names the service")
	await("10.97.0.1", "v1", "Host header decides")
	if more := n.Status().Rules.Plans - plans; more != 0 {
		t.Errorf("that took %d plans", more)
	}
}
