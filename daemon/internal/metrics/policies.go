package metrics

import "shunt/l7"

var (
	policyDecisions = define("policy_decisions_total", "Requests and connections that a policy has refused or audited, or would have decided but for a dry run.", "namespace", "policy", "result")
	keysFailing     = define("token_keys_failing", "Whether the last fetch of an issuer's keys failed. The keys from before stay in use.", "url")
	keysFetched     = define("token_keys_fetched_timestamp_seconds", "When an issuer's keys were last fetched. It is 0 while there are none, and its tokens are refused.", "url")
)

func collectPolicies(out sink, r *l7.Report) {
	for o, count := range r.Policies {
		put(out, policyDecisions, count, o.Namespace, o.Policy, o.Result)
	}
	for _, keys := range r.Keys {
		put(out, keysFailing, oneIf[keys.Problem != ""], keys.URL)
		put(out, keysFetched, max(keys.Fetched.Unix(), 0), keys.URL)
	}
}
