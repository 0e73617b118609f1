package registry

import "shunt/config/model"

// settleAccount keeps a workload of the provider that NamesAccounts from passing for its namespace's default account
// while its own is not known. A pod's never changes, so what was known of the same cgroup still holds.
func (r *Registry) settleAccount(record *Record) {
	if record.Provider != r.NamesAccounts || record.Caller.ServiceAccount != "" {
		return
	}
	record.Caller.ServiceAccount = model.UnknownAccount
	if old := r.entries[record.key()]; old != nil && old.CgroupID == record.CgroupID && old.Caller.ServiceAccount != "" {
		record.Caller.ServiceAccount = old.Caller.ServiceAccount
	}
}
