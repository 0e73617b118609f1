package gatewayapi

import (
	"cmp"
	"fmt"
)

// Status is what is true of one object. As JSON it is the object's status, less the generations and the times.
type Status struct {
	Kind      string `json:"-"`
	Namespace string `json:"-"`
	Name      string `json:"-"`

	// Conditions are those of a GatewayClass or a Gateway.
	Conditions []Condition `json:"conditions,omitempty"`
	Addresses  []Address   `json:"addresses,omitempty"`
	// Everywhere says that a Gateway listens on every address of the nodes.
	Everywhere bool             `json:"-"`
	Listeners  []ListenerStatus `json:"listeners,omitempty"`
	// Parents are those of a route that are shunt's, and Ancestors those that lead to a policy's targets.
	Parents   []ParentStatus   `json:"parents,omitempty"`
	Ancestors []AncestorStatus `json:"ancestors,omitempty"`
}

// Condition is one statement about an object.
type Condition struct {
	Type    string `json:"type"`
	Status  string `json:"status"`
	Reason  string `json:"reason"`
	Message string `json:"message"`
}

// Address is one at which a Gateway listens.
type Address struct {
	Type  string `json:"type"`
	Value string `json:"value"`
}

// ListenerStatus is that of one listener of a Gateway.
type ListenerStatus struct {
	Name           string      `json:"name"`
	SupportedKinds []RouteKind `json:"supportedKinds"`
	AttachedRoutes int         `json:"attachedRoutes"`
	Conditions     []Condition `json:"conditions"`
}

// RouteKind is a kind that a listener takes.
type RouteKind struct {
	Group string `json:"group"`
	Kind  string `json:"kind"`
}

// Reference names an object, or a part of one.
type Reference struct {
	Group       string `json:"group"`
	Kind        string `json:"kind"`
	Namespace   string `json:"namespace,omitempty"`
	Name        string `json:"name"`
	SectionName string `json:"sectionName,omitempty"`
	Port        uint16 `json:"port,omitempty"`
}

// ParentStatus is that of a route at one parent.
type ParentStatus struct {
	ParentRef      Reference   `json:"parentRef"`
	ControllerName string      `json:"controllerName"`
	Conditions     []Condition `json:"conditions"`
}

// AncestorStatus is that of a policy at a Gateway, or at a Service whose routes lead to its target.
type AncestorStatus struct {
	AncestorRef    Reference   `json:"ancestorRef"`
	ControllerName string      `json:"controllerName"`
	Conditions     []Condition `json:"conditions"`
}

// The types of condition, and the reasons that several share.
const (
	accepted, programmed, resolvedRefs = "Accepted", "Programmed", "ResolvedRefs"

	invalid, invalidKind, unsupportedValue = "Invalid", "InvalidKind", "UnsupportedValue"
	conflicted, refNotPermitted            = "Conflicted", "RefNotPermitted"
	noMatchingParent, notAllowed           = "NoMatchingParent", "NotAllowedByListeners"
	noValidRoots                           = "NoValidCACertificate"

	ipAddress = "IPAddress"
)

// flaw is why a condition does not hold.
type flaw struct {
	place
	reason, message string
}

func (p place) flaw(reason, format string, args ...any) *flaw {
	return &flaw{p, reason, fmt.Sprintf(format, args...)}
}

// rejection returns the flaw of an object that has an error, or nil.
func (r *resource) rejection(reason string) *flaw {
	if r.problem == "" {
		return nil
	}
	return place{origin: r.origin}.flaw(reason, "%s", r.problem)
}

// as returns the flaw with another reason. It may be nil.
func (f *flaw) as(reason string) *flaw {
	if f == nil {
		return nil
	}
	return &flaw{f.place, reason, f.message}
}

// condition holds unless there is a flaw.
func condition(kind string, flaws ...*flaw) Condition {
	if f := cmp.Or(flaws...); f != nil {
		return Condition{kind, "False", f.reason, f.message}
	}
	return Condition{Type: kind, Status: "True", Reason: kind}
}

func (r *resource) status() Status {
	return Status{Kind: r.id.Kind, Namespace: r.id.Namespace, Name: r.id.Name}
}
