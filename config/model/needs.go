package model

// Needs says which parts of a cluster a plan is made from, beside its rules and its Services.
// A source may leave the rest out.
type Needs struct {
	// Endpoints holds the Services whose endpoints are used. The value says that their pods' labels are too.
	Endpoints map[ObjectName]bool
	// Pods selects those that are endpoints themselves.
	Pods []PodSelector
	// Nodes says that it matters where other nodes are.
	Nodes bool
	// Secrets and ConfigMaps are those that a reader looks up by name, and Namespaces says that one reads their labels.
	Secrets, ConfigMaps []ObjectName
	Namespaces          bool
}

// ObjectName names a Kubernetes object of a known kind.
type ObjectName struct{ Namespace, Name string }

// PodSelector picks the pods of a namespace that have some labels.
type PodSelector struct {
	Namespace string
	Labels    Labels
}
