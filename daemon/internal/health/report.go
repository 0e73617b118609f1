package health

import (
	"cmp"
	"slices"

	"shunt/config/model"
	"shunt/daemon/admin"
)

// Report returns nil while no rule asks for a check. It is safe at any time.
func (m *Monitor) Report() *admin.Checks {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.clusters) == 0 {
		return nil
	}
	report := &admin.Checks{Passed: m.passes, Failed: m.faults, Endpoints: map[string]int{}}
	for id, w := range m.clusters {
		for address, f := range w.judged().Findings {
			state := f.Fitness.String()
			if isUnchecked(f) {
				state = admin.Unchecked
			}
			if report.Endpoints[state]++; f.Fitness == model.Unhealthy {
				report.Failing = append(report.Failing, admin.FailingEndpoint{
					Destination: string(id), Address: address.String(), Cause: f.Cause, Reason: f.Reason, Since: f.Since,
				})
			}
		}
	}
	slices.SortFunc(report.Failing, func(a, b admin.FailingEndpoint) int {
		return cmp.Or(cmp.Compare(a.Destination, b.Destination), cmp.Compare(a.Address, b.Address))
	})
	return report
}
