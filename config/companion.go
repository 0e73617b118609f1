package config

import (
	"bytes"
	"path"
	"regexp"
	"slices"
	"strings"

	"shunt/config/envoy"
	"shunt/config/internal/doc"
	"shunt/config/internal/envoyv3"
	"shunt/config/model"
)

// toolFile matches the names, in lower case, that Helm, Kustomize and Compose give their own files.
var toolFile = regexp.MustCompile(`^(chart|requirements|kustomization|kustomizeconfig|helmfile|` +
	`(docker-)?compose([-_.].+)?|(.+[-_.])?values([-_.].+)?)\.(ya?ml|json)$`)

// agentSettings are top-level settings of a Consul agent. A file needs only one of them to be known as an agent's.
var agentSettings = strings.Fields(`acl addresses advertise_addr advertise_addr_wan alt_domain audit auto_config auto_encrypt
	auto_reload_config autopilot bind_addr bootstrap bootstrap_expect ca_file ca_path cache cert_file check checks client_addr cloud connect
	data_dir datacenter disable_remote_exec disable_update_check dns_config domain enable_central_service_config enable_debug
	enable_local_script_checks enable_script_checks enable_syslog encrypt encrypt_verify_incoming encrypt_verify_outgoing experiments
	gossip_lan gossip_wan http_config key_file leave_on_terminate license_path limits locality log_file log_json log_level node_id node_meta
	node_name partition peering performance pid_file ports primary_datacenter primary_gateways raft_logstore raft_protocol recursors
	rejoin_after_leave reporting retry_interval retry_join retry_join_wan rpc segment serf_lan serf_wan server server_name
	skip_leave_on_interrupt start_join telemetry tls translate_wan_addrs ui ui_config unix_sockets use_streaming_backend
	verify_incoming verify_outgoing verify_server_hostname watches xds
	check_output_max_size check_update_interval default_query_time discard_check_output discovery_max_stale max_query_time protocol
	read_replica reconnect_timeout reconnect_timeout_wan segments session_ttl_min snapshot_agent syslog_facility`)

// agentFamilies are how further settings begin.
var agentFamilies = strings.Fields(`acl_ advertise_ disable_ enable_a license_ log_ primary_ raft_ retry_ serf_ start_join tls_ ui_ verify_`)

// ruleKeys are the top-level keys by which a file is, or is meant to be, more than an agent's settings.
var ruleKeys = []string{"apiVersion", "kind", "name", "service", "services", "config_entries", "routes", "splits", "subsets"}

// IsCompanion reports whether a file is another tool's, of a sort that shares folders with rules:
// Helm's, Kustomize's, or a Consul agent's settings. A file that has rules never is, whatever its name.
func IsCompanion(name string, data []byte) bool {
	input, base := Input{Name: name, Data: data}, strings.ToLower(path.Base(name))
	switch extension := path.Ext(base); {
	case toolFile.MatchString(base):
		return hasNoRules(input)
	case extension == ".hcl", extension == ".json" && !bytes.Contains(data, []byte(`"apiVersion"`)):
		var diags model.Diagnostics
		documents := parse(input, &diags)
		return len(documents) == 1 && !diags.HasErrors() && isAgentSettings(documents[0])
	}
	return false
}

// hasNoRules does not go by the readers' claims alone, since a chart's values may have any key, such as listeners or kind.
func hasNoRules(input Input) bool {
	documents := parse(input, new(model.Diagnostics))
	if len(documents) == 0 { // If it does not parse and is no template, it may be rules with a mistake.
		return bytes.Contains(input.Data, []byte("{{ ")) && !bytes.Contains(input.Data, []byte("apiVersion"))
	}
	isJSON := strings.EqualFold(path.Ext(input.Name), ".json")
	for _, d := range documents {
		_, claimed := readerOf(d)
		isResource := d.Kind != "" && d.Kind != "Kustomization" && (d.APIVersion != "" || claimed)
		// In JSON, which charts hardly use, what a reader claims is its own even with a mistake in it.
		if isResource || claimed && isJSON || d.Root.Lookup("cluster_manager") != nil || d.Root.Lookup("virtual_hosts") != nil {
			return false
		}
	}
	v := read(input, Options{})
	return v.diags.HasErrors() || len(v.objects) == 0
}

func isAgentSettings(d *doc.Document) (known bool) {
	for _, field := range d.Root.Children {
		inFamily := func(prefix string) bool { return strings.HasPrefix(field.Key, prefix) }
		if slices.Contains(agentSettings, field.Key) || slices.ContainsFunc(agentFamilies, inFamily) {
			known = true
		} else if isNearRuleKey(field.Key) {
			return false
		}
	}
	return known && !envoy.Claims(d) && !envoyv3.Claims(d)
}

// isNearRuleKey keeps a misspelt service block from making its file vanish.
func isNearRuleKey(key string) bool {
	nearest := doc.Suggest(key, ruleKeys)
	return nearest != "" && nearest == doc.Suggest(key, slices.Concat(ruleKeys, agentSettings))
}
