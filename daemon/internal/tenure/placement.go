package tenure

import (
	"slices"
	"strconv"

	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/selection"
)

const (
	noSchedule = "NoSchedule"
	noExecute  = "NoExecute"
)

// obstacle returns what keeps the DaemonSet controller from running such a pod on a node, or "".
// A NoSchedule taint lets a pod stay, and counts only if a new one would have to be made.
func (s *podSpec) obstacle(n *node, anew bool) string {
	required := s.Affinity.NodeAffinity.Required
	switch {
	case s.NodeName != "" && s.NodeName != n.Metadata.Name:
		return "nodeName names another node"
	case !labels.SelectorFromValidatedSet(s.NodeSelector).Matches(labels.Set(n.Metadata.Labels)):
		return "its labels do not match the nodeSelector"
	case required != nil && !slices.ContainsFunc(required.NodeSelectorTerms, func(t term) bool { return t.matches(n) }):
		return "it does not match the node affinity"
	}
	tolerations := slices.Concat(s.Tolerations, s.implicitTolerations())
	for _, t := range n.Spec.Taints {
		if (t.Effect == noExecute || t.Effect == noSchedule && anew) && !slices.ContainsFunc(tolerations, t.isToleratedBy) {
			return "its taint " + t.Key + ":" + t.Effect + " is not tolerated"
		}
	}
	return ""
}

// implicitTolerations are those that the controller adds to each of its pods.
func (s *podSpec) implicitTolerations() (all []toleration) {
	add := func(effect string, conditions ...string) {
		for _, condition := range conditions {
			all = append(all, toleration{Key: "node.kubernetes.io/" + condition, Operator: "Exists", Effect: effect})
		}
	}
	add(noExecute, "not-ready", "unreachable")
	add(noSchedule, "disk-pressure", "memory-pressure", "pid-pressure", "unschedulable")
	if s.HostNetwork {
		add(noSchedule, "network-unavailable")
	}
	return all
}

type term struct{ MatchExpressions, MatchFields []requirement }

// matches is false for an empty term.
func (t term) matches(n *node) bool {
	return len(t.MatchExpressions)+len(t.MatchFields) > 0 && meetsAll(n.Metadata.Labels, t.MatchExpressions) &&
		meetsAll(labels.Set{"metadata.name": n.Metadata.Name}, t.MatchFields)
}

type requirement struct {
	Key, Operator string
	Values        []string
}

var operators = map[string]selection.Operator{
	"In": selection.In, "NotIn": selection.NotIn, "Exists": selection.Exists, "DoesNotExist": selection.DoesNotExist,
	"Gt": selection.GreaterThan, "Lt": selection.LessThan,
}

func meetsAll(have labels.Set, all []requirement) bool {
	for _, r := range all {
		// The error is of no use: a node's name may be longer than a label's value, and what is malformed matches nothing.
		if parsed, _ := labels.NewRequirement(r.Key, operators[r.Operator], r.Values); parsed == nil || !parsed.Matches(have) {
			return false
		}
	}
	return true
}

type taint struct{ Key, Value, Effect string }

type toleration struct{ Key, Operator, Value, Effect string }

func (t taint) isToleratedBy(by toleration) bool {
	if by.Effect != "" && by.Effect != t.Effect || by.Key != "" && by.Key != t.Key {
		return false
	}
	switch by.Operator {
	case "", "Equal":
		return by.Value == t.Value
	case "Lt", "Gt":
		value, errValue := strconv.ParseInt(t.Value, 10, 64)
		bound, errBound := strconv.ParseInt(by.Value, 10, 64)
		return errValue == nil && errBound == nil && value != bound && (value < bound) == (by.Operator == "Lt")
	}
	return by.Operator == "Exists"
}
