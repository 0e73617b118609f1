package registry

// UnitProvider names the units whose own command asks to be steered.
const UnitProvider = "unit"

// rank orders the entries of one cgroup: the highest is in force.
func (e *entry) rank() int {
	switch {
	case e.fallback:
		return 0
	case e.Inherited:
		return 1
	case e.Provider == UnitProvider:
		return 2
	}
	return 3
}

func (e *entry) title() string {
	if e.SelectedBy != "" {
		return "the Workload " + e.Caller.Namespace + "/" + e.SelectedBy
	}
	return e.Name
}

// inForce returns the entry that steers a cgroup, or nil. The caller holds either lock.
func (r *Registry) inForce(cgroupID uint64) *entry {
	if claims := r.claims[cgroupID]; len(claims) > 0 {
		return claims[len(claims)-1]
	}
	return nil
}

func (r *Registry) setClaims(cgroupID uint64, claims []*entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.claims[cgroupID] = claims; len(claims) == 0 {
		delete(r.claims, cgroupID)
	}
}
