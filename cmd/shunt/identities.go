package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/cmd/shunt/internal/style"
	"shunt/daemon/admin"
	svid "shunt/internal/identity"
)

var identities = listing[svid.Info]{
	fetch: func(s *subject) ([]svid.Info, error) {
		return ask[[]svid.Info](s.cmd.Context(), s.RunDir, admin.IdentitiesPath)
	},
	identify: func(info svid.Info) identity {
		id, _ := spiffeid.FromString(info.Name) // One that is wrong has no namespace.
		namespace, _, _ := svid.Account(id)
		return identity{names: []string{info.Name, strings.TrimPrefix(info.Name, "spiffe://")}, namespace: namespace}
	},
	table: identityTable,
}

func identityTable(l look, all []svid.Info) style.Table {
	table := style.Table{Style: l.Style, Columns: []style.Column{
		{Heading: "IDENTITY", Spills: true}, {Heading: "WORKLOADS", Rank: 2}, {Heading: "EXPIRES"}, {Heading: "RENEWS", Rank: 1}, {Heading: "ROOT", Rank: 3}, {Heading: "STATE"},
	}}
	for _, info := range all {
		state, details := l.explained(identityState(l.Style, info.State), info.Problem)
		renews := "-"
		if info.State == svid.Valid {
			renews = fromNow(info.Renews)
		}
		table.Rows = append(table.Rows, style.Row{Details: details, Cells: []string{
			cell(info.Name), strconv.Itoa(info.Workloads), fromNow(info.Expires), renews, l.Dim(cell(info.Root)), state,
		}})
	}
	return table
}

func identityState(paint style.Style, state svid.State) string {
	switch state {
	case svid.Valid:
		return paint.Good(string(state))
	case svid.Overdue:
		return paint.Warn(string(state))
	case svid.Missing:
		return paint.Bad(string(state))
	}
	return cell(string(state))
}

// fromNow says "in 3d", "in 11h59m" or "40s ago".
func fromNow(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	const day = 24 * time.Hour
	span := time.Until(t).Abs()
	text := span.Truncate(time.Second).String()
	if span >= 2*day {
		text = fmt.Sprintf("%dd", span/day)
	} else if span >= time.Hour {
		text = strings.TrimSuffix(span.Truncate(time.Minute).String(), "0s")
	}
	if time.Until(t) < 0 {
		return text + " ago"
	}
	return "in " + text
}

// identityTrouble returns what the first line of "status" must say of identity, if anything.
func identityTrouble(s *admin.Identity) string {
	switch {
	case s == nil:
	case s.Shut:
		return "but admits nothing until the policies have been read"
	case len(s.Unguarded) > 0:
		return "but does not guard " + plural(len(s.Unguarded), "workload")
	case s.ProbesProblem != "":
		return "but does not let the kubelet's probes through"
	case s.Counts[svid.Missing] > 0:
		return "but lacks " + plural(s.Counts[svid.Missing], "certificate")
	case s.Counts[svid.Overdue] > 0:
		return "with " + plural(s.Counts[svid.Overdue], "certificate") + " overdue for renewal"
	case s.Problem != "":
		return "but cannot follow the roots"
	case len(s.Keys) > 0:
		return "but cannot fetch the keys for some tokens"
	}
	return ""
}

// printIdentity adds rows to "status".
func printIdentity(row func(name, format string, args ...any), paint style.Style, s *admin.Identity) {
	if s == nil {
		return
	}
	first := ""
	if !s.Expires.IsZero() {
		first = "; the first expires " + fromNow(s.Expires) + ", and the first CA " + fromNow(s.AuthorityExpires)
	}
	row("identity", "%s, from %s: %s%s", cell(s.TrustDomain), cell(s.Source), plural(s.Counts[svid.Valid]+s.Counts[svid.Overdue], "certificate"), first)
	if s.Problem != "" {
		row("", "%s", paint.Warn(cell(s.Problem)))
	}
	for _, root := range s.Roots {
		row("root", "%s (%s): %s, expires %s", cell(root.Fingerprint), cell(root.Subject), plural(root.Certificates, "certificate"), fromNow(root.Expires))
	}
	for _, info := range s.Troubled {
		if info.State == svid.Overdue {
			row("overdue", "%s expires %s: %s", cell(info.Name), fromNow(info.Expires), paint.Warn(cell(info.Problem)))
		} else {
			row("missing", "%s has no valid certificate: %s", cell(info.Name), paint.Bad(cell(info.Problem)))
		}
	}
	for _, keys := range s.Keys {
		effect := paint.Bad("its tokens are refused")
		if !keys.Fetched.IsZero() {
			effect = paint.Warn("those fetched " + fromNow(keys.Fetched) + " stay")
		}
		row("keys", "%s: %s; %s", cell(keys.URL), cell(keys.Problem), effect)
	}
	row("guarded", "%s", plural(s.Guarded, "workload"))
	for _, w := range s.Unguarded {
		row("unguarded", "%s: %s", cell(w.Workload), paint.Bad(cell(w.Reason)))
	}
	if s.ProbesProblem != "" {
		row("probes", "%s; set --kubelet-cgroup", paint.Warn(cell(s.ProbesProblem)))
	} else if s.Kubelet != "" {
		row("probes", "pass from %s", cell(s.Kubelet))
	}
	for _, w := range s.Nameless {
		row("nameless", "%s: %s", cell(w.Workload), paint.Warn(cell(w.Reason)))
	}
}
