package admin

import (
	"encoding/json"
	"net/http"
	"net/url"

	"shunt/l7/accesslog"
)

// These answer GET with types of package inspect.
const (
	// ExplainPath takes a Question, and gives an Answer.
	ExplainPath = "/v1/explain"
	// ServicesPath, RoutesPath and EndpointsPath give lists.
	ServicesPath  = "/v1/services"
	RoutesPath    = "/v1/routes"
	EndpointsPath = "/v1/endpoints"
	// ServicePath takes the name of a service or a listener, and gives a Detail.
	ServicePath = "/v1/service"
	// ObjectsPath takes one of Istio's kinds, and gives a list of config.Object.
	ObjectsPath = "/v1/objects"
	// CountersPath gives a Sample.
	CountersPath = "/v1/counters"
	// FlowsPath takes a Filter, and streams a line for each Flow until the daemon gives way.
	FlowsPath = "/v1/flows"
	// TrafficPath streams an empty Traffic, and then one for each second until the daemon gives way.
	TrafficPath = "/v1/traffic"
)

// Flow is a request, a relayed connection or a verdict of the kernel.
type Flow struct {
	accesslog.Record
	// Lost counts the flows before this one that the watcher was too slow for.
	Lost uint64 `json:"lost,omitempty"`
}

const argumentKey = "q"

// With adds an argument of plain data to a path.
func With[T any](path string, argument T) string {
	text, _ := json.Marshal(argument)
	return path + "?" + argumentKey + "=" + url.QueryEscape(string(text))
}

// Argument returns what With added, or else the zero value.
func Argument[T any](r *http.Request) (argument T, err error) {
	if text := r.URL.Query().Get(argumentKey); text != "" {
		err = json.Unmarshal([]byte(text), &argument)
	}
	return argument, err
}
