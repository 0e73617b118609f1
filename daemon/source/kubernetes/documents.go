package kubernetes

import (
	"encoding/json"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
)

// These are objects cut down to the fields that shunt reads. A test holds their tags to the types of k8s.io/api.

type document struct {
	APIVersion string   `json:"apiVersion"`
	Kind       string   `json:"kind"`
	Metadata   metadata `json:"metadata" pb:"1"`
}

func (d *document) header() *document { return d }

type metadata struct {
	Name              string            `json:"name" pb:"1"`
	Namespace         string            `json:"namespace,omitempty" pb:"3"`
	UID               string            `json:"uid,omitempty" pb:"5"`
	ResourceVersion   string            `json:"resourceVersion,omitempty" pb:"6"`
	Generation        int64             `json:"generation,omitempty" pb:"7"`
	Labels            map[string]string `json:"labels,omitempty" pb:"11"`
	Annotations       map[string]string `json:"annotations,omitempty" pb:"12"`
	CreationTimestamp metav1.Time       `json:"creationTimestamp,omitzero" pb:"8"`
	DeletionTimestamp metav1.Time       `json:"deletionTimestamp,omitzero" pb:"9"`
	// OwnerReferences are in no input.
	OwnerReferences []owner `json:"ownerReferences,omitempty" pb:"13"`
}

type serviceDocument struct {
	document
	Spec struct {
		Ports []struct {
			Name        string             `json:"name,omitempty" pb:"1"`
			Protocol    string             `json:"protocol,omitempty" pb:"2"`
			Port        int32              `json:"port" pb:"3"`
			TargetPort  intstr.IntOrString `json:"targetPort" pb:"4"`
			AppProtocol string             `json:"appProtocol,omitempty" pb:"6"`
		} `json:"ports,omitempty" pb:"1"`
		Selector              map[string]string `json:"selector,omitempty" pb:"2"`
		ClusterIP             string            `json:"clusterIP,omitempty" pb:"3"`
		ClusterIPs            []string          `json:"clusterIPs,omitempty" pb:"18"`
		Type                  string            `json:"type,omitempty" pb:"4"`
		SessionAffinity       string            `json:"sessionAffinity,omitempty" pb:"7"`
		ExternalName          string            `json:"externalName,omitempty" pb:"10"`
		InternalTrafficPolicy string            `json:"internalTrafficPolicy,omitempty" pb:"22"`
		TrafficDistribution   string            `json:"trafficDistribution,omitempty" pb:"23"`
	} `json:"spec" pb:"2"`
}

type sliceDocument struct {
	document
	AddressType string `json:"addressType" pb:"4"`
	Ports       []struct {
		Name string `json:"name,omitempty" pb:"1"`
		Port *int32 `json:"port,omitempty" pb:"3"`
	} `json:"ports,omitempty" pb:"3"`
	Endpoints []endpoint `json:"endpoints,omitempty" pb:"2"`
}

type endpoint struct {
	Addresses  []string   `json:"addresses" pb:"1"`
	Conditions conditions `json:"conditions,omitzero" pb:"2"`
	Hostname   string     `json:"hostname,omitempty" pb:"3"`
	NodeName   string     `json:"nodeName,omitempty" pb:"6"`
	Zone       string     `json:"zone,omitempty" pb:"7"`
	TargetRef  reference  `json:"targetRef,omitzero" pb:"4"`
	Hints      struct {
		ForZones []hint `json:"forZones,omitempty" pb:"1"`
		ForNodes []hint `json:"forNodes,omitempty" pb:"2"`
	} `json:"hints,omitzero" pb:"8"`
}

type conditions struct {
	Ready       *bool `json:"ready,omitempty" pb:"1"`
	Serving     *bool `json:"serving,omitempty" pb:"2"`
	Terminating bool  `json:"terminating,omitempty" pb:"3"`
}

type reference struct {
	Kind string `json:"kind,omitempty" pb:"1"`
	Name string `json:"name,omitempty" pb:"3"`
	UID  string `json:"uid,omitempty" pb:"4"`
}

type hint struct {
	Name string `json:"name" pb:"1"`
}

type podDocument struct {
	document
	Spec struct {
		NodeName           string      `json:"nodeName,omitempty" pb:"10"`
		ServiceAccountName string      `json:"serviceAccountName,omitempty" pb:"8"`
		HostNetwork        bool        `json:"hostNetwork,omitempty" pb:"11"`
		RuntimeClassName   string      `json:"runtimeClassName,omitempty" pb:"29"`
		InitContainers     []container `json:"initContainers,omitempty" pb:"20"`
		Containers         []container `json:"containers,omitempty" pb:"2"`
	} `json:"spec" pb:"2"`
	Status struct {
		Phase  string `json:"phase,omitempty" pb:"1"`
		PodIPs []struct {
			IP string `json:"ip" pb:"1"`
		} `json:"podIPs,omitempty" pb:"12"`
		Conditions []condition `json:"conditions,omitempty" pb:"2"`
	} `json:"status" pb:"3"`
}

type container struct {
	Name  string `json:"name,omitempty" pb:"1"`
	Ports []struct {
		Name          string `json:"name,omitempty" pb:"1"`
		ContainerPort int32  `json:"containerPort" pb:"3"`
	} `json:"ports,omitempty" pb:"6"`
}

type condition struct {
	Type   string `json:"type" pb:"1"`
	Status string `json:"status" pb:"2"`
}

type secretDocument struct {
	document
	Data map[string][]byte `json:"data" pb:"2"`
}

type configMapDocument struct {
	document
	Data map[string]string `json:"data,omitempty" pb:"2"`
}

// customDocument is a custom resource, which only JSON carries.
type customDocument struct {
	document
	Spec json.RawMessage `json:"spec,omitempty"`
	// Status is kept only for a WorkloadEntry that is checked, and for a Gateway's address.
	Status json.RawMessage `json:"status,omitempty"`
}
