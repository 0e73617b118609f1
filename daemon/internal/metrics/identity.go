package metrics

import (
	"shunt/daemon/admin"
	"shunt/internal/identity"
)

// These are exported only with identity on.
var (
	identities      = define("identities", "Identities of the node's workloads. An overdue one still serves, and a missing one cannot.", "state")
	identityExpiry  = define("identity_expiry_timestamp_seconds", "When the first certificate in use ends.")
	authorityExpiry = define("identity_authority_expiry_timestamp_seconds", "When the first CA behind a certificate in use ends.")
	identityIssues  = define("identity_issues_total", "Certificates that have come, and attempts that brought none.", "result")
	rootsStale      = define("identity_roots_stale", "Whether the roots are missing or may be out of date. The last ones stay in force.")
	rootUse         = define("identity_root_certificates", "Certificates in use that lead to a root. Each trusted root has it.", "root")

	guarded      = define("guarded_workloads", "Workloads for which policies about incoming traffic are enforced.")
	unguarded    = define("unguarded_workloads", "Workloads that may accept what their policies deny.")
	inboundShut  = define("inbound_shut", "Whether workloads accept nothing, since the policies have not been read yet.")
	probesBarred = define("probes_barred", "Whether the kubelet's cgroup is unknown or unfit, so that its probes meet the policies.")
)

func collectIdentity(out sink, s *admin.Identity) {
	if s == nil {
		return
	}
	for _, state := range identity.States {
		put(out, identities, s.Counts[state], string(state))
	}
	if !s.Expires.IsZero() {
		put(out, identityExpiry, s.Expires.Unix())
		put(out, authorityExpiry, s.AuthorityExpires.Unix())
	}
	put(out, identityIssues, s.Issues, "issued")
	put(out, identityIssues, s.Failures, "failed")
	put(out, guarded, s.Guarded)
	put(out, unguarded, len(s.Unguarded))
	put(out, inboundShut, oneIf[s.Shut])
	put(out, probesBarred, oneIf[s.ProbesProblem != ""])
	put(out, rootsStale, oneIf[s.Problem != ""])
	for _, root := range s.Roots {
		put(out, rootUse, root.Certificates, root.Fingerprint)
	}
}
