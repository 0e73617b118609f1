package ui

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

// flowsPerSecond is more than anyone can read. The daemon applies it after the filter, so a rare flow is found in any traffic.
const flowsPerSecond = 100

// flowLine is a flow, or the Error that ends a stream.
type flowLine struct {
	*admin.Flow
	From   inspect.Party `json:"from,omitzero"`
	Failed bool          `json:"failed,omitempty"`
	Error  string        `json:"error,omitempty"`
}

// flows streams those that a form asks for, from the daemon of a run folder. An empty line says that they have begun.
func flows(runDir string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/x-ndjson")
		encoder, control := json.NewEncoder(w), http.NewResponseController(w)
		var stream io.ReadCloser
		filter, err := filterOf(r.URL.Query())
		if err == nil {
			stream, err = admin.Open(r.Context(), runDir, http.MethodGet, admin.With(admin.FlowsPath, filter))
		}
		if err != nil {
			_ = encoder.Encode(flowLine{Error: err.Error()})
			return
		}
		defer stream.Close()
		for decoder, line := json.NewDecoder(stream), (flowLine{}); encoder.Encode(line) == nil && control.Flush() == nil; {
			if line.Flow = new(admin.Flow); decoder.Decode(line.Flow) != nil {
				return
			}
			line.From, line.Failed = inspect.PartyOf(line.Caller), inspect.FlowFailed(&line.Record)
		}
	}
}

func filterOf(form url.Values) (inspect.Filter, error) {
	field := func(name string) string { return strings.TrimSpace(form.Get(name)) }
	f := inspect.Filter{
		Service: field("service"), Destination: field("destination"), Route: field("route"), Path: field("path"),
		Status: field("status"), Plane: inspect.Plane(field("plane")), Errors: form.Has("errors"), PerSecond: flowsPerSecond,
	}
	labels, err := ParseLabels(field("labels"))
	if err != nil {
		return f, err
	}
	f.Caller.Namespace, f.Caller.Labels = field("namespace"), labels
	return f, f.CheckStatus()
}

// ParseLabels reads a form's field of "key=value" pairs, with commas or spaces between them.
func ParseLabels(text string) (labels map[string]string, err error) {
	value := settings.Labels(&labels)
	for pair := range strings.FieldsSeq(strings.ReplaceAll(text, ",", " ")) {
		if err := value.Set(pair); err != nil {
			return nil, fmt.Errorf("the label %q: %w", pair, err)
		}
	}
	return labels, nil
}
