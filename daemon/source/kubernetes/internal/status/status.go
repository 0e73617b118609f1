// Package status merges what shunt has to say of a Gateway API object into the status that the object has.
package status

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"shunt/config"
)

// The API's limits.
const (
	maxParents, maxAncestors, maxAddresses = 32, 16, 16
	maxMessage                             = 32768
)

// Status has the fields of every kind's. The API requires a route's parents and a policy's ancestors even if there are none.
type Status struct {
	Conditions []metav1.Condition `json:"conditions,omitempty"`
	// SupportedFeatures has had another type in earlier versions of the API.
	SupportedFeatures json.RawMessage `json:"supportedFeatures,omitempty"`
	Addresses         []Address       `json:"addresses,omitempty"`
	Listeners         []listener      `json:"listeners,omitempty"`
	Parents           []entry         `json:"parents,omitzero"`
	Ancestors         []entry         `json:"ancestors,omitzero"`
}

// Address is one of a Gateway's.
type Address struct {
	Type  string `json:"type,omitempty"`
	Value string `json:"value"`
}

type listener struct {
	Name           string             `json:"name"`
	SupportedKinds []groupKind        `json:"supportedKinds"`
	AttachedRoutes int32              `json:"attachedRoutes"`
	Conditions     []metav1.Condition `json:"conditions"`
}

type groupKind struct {
	Group string `json:"group"`
	Kind  string `json:"kind"`
}

// entry is what one controller says about one parent or ancestor.
type entry struct {
	ParentRef      reference          `json:"parentRef,omitzero"`
	AncestorRef    reference          `json:"ancestorRef,omitzero"`
	ControllerName string             `json:"controllerName"`
	Conditions     []metav1.Condition `json:"conditions,omitempty"`
}

type reference struct {
	groupKind
	Namespace   string `json:"namespace,omitempty"`
	Name        string `json:"name"`
	SectionName string `json:"sectionName,omitempty"`
	Port        int32  `json:"port,omitempty"`
}

// Of returns shunt's part alone. nodes are the addresses of a Gateway that has none of its own.
func Of(computed config.GatewayStatus, nodes []Address) (s Status) {
	text, _ := json.Marshal(computed) // Both are plain data, with the API's names.
	_ = json.Unmarshal(text, &s)
	if computed.Everywhere {
		s.Addresses = nodes
	}
	if computed.Kind == "GatewayClass" && meta.IsStatusConditionTrue(s.Conditions, "Accepted") {
		s.SupportedFeatures = supportedFeatures()
	}
	return s
}

// Unclaimed is the status of a Gateway that no controller has seen.
func Unclaimed() (s Status) {
	for _, kind := range []string{"Accepted", "Programmed"} {
		s.Conditions = append(s.Conditions, metav1.Condition{Type: kind, Status: metav1.ConditionUnknown, Reason: "Pending", Message: "Waiting for controller"})
	}
	return s
}

// Merge returns the status that an object of a generation should have, and whether that differs from the stored one.
func Merge(stored, ours Status, generation int64) (_ Status, changed bool) {
	next := Status{
		Conditions:        mergeConditions(stored.Conditions, ours.Conditions, generation),
		SupportedFeatures: ours.SupportedFeatures,
		Addresses:         ours.Addresses[:min(len(ours.Addresses), maxAddresses)],
		Parents:           mergeEntries(stored.Parents, ours.Parents, generation, maxParents),
		Ancestors:         mergeEntries(stored.Ancestors, ours.Ancestors, generation, maxAncestors),
	}
	for _, l := range ours.Listeners {
		var before []metav1.Condition
		if at := slices.IndexFunc(stored.Listeners, func(old listener) bool { return old.Name == l.Name }); at >= 0 {
			before = stored.Listeners[at].Conditions
		}
		l.Conditions, l.SupportedKinds = mergeConditions(before, l.Conditions, generation), append([]groupKind{}, l.SupportedKinds...)
		next.Listeners = append(next.Listeners, l)
	}
	was, _ := json.Marshal(stored)
	is, _ := json.Marshal(next)
	return next, !bytes.Equal(was, is)
}

// mergeEntries moves none, so that two controllers do not undo each other's order.
func mergeEntries(stored, ours []entry, generation int64, limit int) []entry {
	next, ours := slices.Clone(stored[:0]), slices.Clone(ours)
	for _, e := range stored {
		if e.ControllerName == config.GatewayController {
			at := slices.IndexFunc(ours, func(o entry) bool { return o.ParentRef == e.ParentRef && o.AncestorRef == e.AncestorRef })
			if at < 0 {
				continue
			}
			e.Conditions = mergeConditions(e.Conditions, ours[at].Conditions, generation)
			ours = slices.Delete(ours, at, at+1)
		}
		next = append(next, e)
	}
	for _, e := range ours[:min(len(ours), max(limit-len(next), 0))] {
		e.Conditions = mergeConditions(nil, e.Conditions, generation)
		next = append(next, e)
	}
	return next
}

// mergeConditions keeps a condition's time unless its status changes, and keeps those of types that others add.
func mergeConditions(stored, ours []metav1.Condition, generation int64) []metav1.Condition {
	next := slices.DeleteFunc(slices.Clone(stored), func(c metav1.Condition) bool {
		return isImplementations(c.Type) && meta.FindStatusCondition(ours, c.Type) == nil
	})
	for _, c := range ours {
		c.ObservedGeneration, c.Message = generation, strings.ToValidUTF8(c.Message[:min(len(c.Message), maxMessage)], "")
		meta.SetStatusCondition(&next, c)
	}
	return next
}

// isImplementations reports whether the API leaves a type of condition to the object's own controller.
func isImplementations(condition string) bool {
	switch condition {
	case "Accepted", "Programmed", "ResolvedRefs", "Conflicted", "PartiallyInvalid", "OverlappingTLSConfig",
		"InsecureFrontendValidationMode", "SupportedVersion", "Ready", "Scheduled":
		return true
	}
	return false
}
