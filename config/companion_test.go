package config_test

import (
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
)

func TestCompanions(t *testing.T) {
	rule := configtest.Istio("DestinationRule", "a", "{host: a.test}")
	for file, want := range map[[2]string]bool{
		{"chart/Chart.yaml", "apiVersion: v2\nname: shop\nversion: 1.0.0"}:       true,
		{"values.yaml", "service: {name: web, port: 80}\nkind: DaemonSet"}:       true,
		{"values-prod.yml", "listeners: {client: {protocol: SASL}}"}:             true,
		{"ci/prod.values.yaml", "replicas: 1\nreplicas: 2"}:                      true,
		{"values.schema.json", `{"type": "object", "properties": {}}`}:           true,
		{"kustomization.yaml", "resources: [a.yaml]"}:                            true,
		{"Kustomization.yml", "kind: Kustomization\nresources: [a.yaml]"}:        true,
		{"docker-compose.yml", "services: {web: {image: nginx}}"}:                true,
		{"consul.hcl", "datacenter = \"dc1\"\nserver = true\nnode_name = \"a\""}: true,
		{"acl.json", `{"acl": {"enabled": true}, "reconnect_timeout": "8h"}`}:    true,
		{"server.json", `{"server": true, "server_rejoin_age_max": "1h"}`}:       true,

		{"values.yaml", rule}:                                                   false,
		{"values-routes.yaml", rule + "misspelt: true\n"}:                       false,
		{"values.yaml", "kind: [DestinationRule"}:                               false,
		{"values.yaml", "cluster_manager: {clusters: 1}"}:                       false,
		{"values.yaml", "service: {name: web, port: 80, address: 10.1.0.1}"}:    false,
		{"compose-post.json", `{"service": {"name": "post", "prot": 80}}`}:      false,
		{"values.yaml", "image: {{ .x }}\n{{ end }}"}:                           true,
		{"times.json", `{"reconnect_timeout": "8h"}`}:                           true,
		{"logs.hcl", "ui_dir = \"ui\"\nlog_rotate_bytes = 1"}:                   true,
		{"myvalues.yaml", "replicas: 1"}:                                        false,
		{"agent.hcl", "datacenter = \"dc1\"\nservice { name = \"web\" }"}:       false,
		{"agent.hcl", "datacenter = \"dc1\"\nservcie { name = \"web\" }"}:       false,
		{"agent.hcl", "datacenter = \"dc1\"\nservice {"}:                        false,
		{"agent.json", `{"server": true, "config_entries": {"bootstrap": []}}`}: false,
		{"web.json", `{"Name": "web", "Port": 80, "checks": []}`}:               false,
		{"limits.json", `{"domain": "shop", "descriptors": []}`}:                false,
		{"other.json", `{"colour": "red"}`}:                                     false,
	} {
		if got := config.IsCompanion(file[0], []byte(file[1])); got != want {
			t.Errorf("%s with %q: got %v", file[0], file[1], got)
		}
	}
}
