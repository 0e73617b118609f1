package pods

// IsSteered reports whether the daemon of the pod's node steers it, in a namespace with these labels.
func IsSteered(pod *Pod, namespaceLabels map[string]string) bool {
	return exclusion(pod, namespaceLabels) == ""
}

// IsSteerable reports whether some labels of its namespace would have the pod steered.
func IsSteerable(pod *Pod) bool { return IsSteered(pod, map[string]string{steerLabel: "enabled"}) }
