package kubernetes

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path"

	"github.com/cespare/xxhash/v2"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/config/model"
	"shunt/daemon/internal/kubeapi"
	"shunt/daemon/source/kubernetes/internal/status"
)

const (
	fieldManager = "shunt"
	// maxRefusals ends a pass. Each takes the objects in another order, so those that are refused starve no others.
	maxRefusals = 10
)

// write is one that the server has taken. It is not repeated while the watch has yet to tell of it, nor if an older CRD drops some of it.
type write struct {
	before, after string
	sum           uint64
}

type statusDocument struct {
	document
	Status status.Status `json:"status"`
}

// writeAll goes on past an object whose status is refused, and returns the first error.
func (t *term) writeAll(ctx context.Context, objects map[string]held, nodes []status.Address) (first error) {
	wanted := map[string]status.Status{}
	for name, o := range objects {
		if isOrphan(o, objects) {
			wanted[name] = status.Unclaimed()
		}
	}
	for _, s := range t.computed {
		kind := core("", s.Kind).in(gatewayGroup).inputKind()
		wanted[inputName(kind, model.ObjectName{Namespace: s.Namespace, Name: s.Name})] = status.Of(s, nodes)
	}
	maps.DeleteFunc(t.sent, func(name string, _ write) bool { return objects[name].object == nil })
	refusals := 0
	for name, ours := range wanted {
		o, exists := objects[name]
		if !exists {
			continue
		}
		var err error
		// The watch tells of an object that has changed or gone.
		if t.sent[name], err = t.write(ctx, o, ours, t.sent[name]); err == nil || apierrors.IsConflict(err) || apierrors.IsNotFound(err) {
			continue
		}
		first = cmp.Or(first, err)
		_, answered := errors.AsType[*apierrors.StatusError](err)
		if refusals++; refusals == maxRefusals || !answered || apierrors.IsTooManyRequests(err) {
			break
		}
	}
	return first
}

// isOrphan reports whether a Gateway has a status of shunt's, and no class by which anyone would correct that.
func isOrphan(o held, objects map[string]held) bool {
	if _, hasClass := objects[inputName("GatewayClass", model.ObjectName{Name: o.stored.Spec.Class})]; hasClass || !o.isGateway() {
		return false
	}
	for _, fields := range o.stored.Metadata.ManagedFields {
		if fields.Manager == fieldManager {
			return true
		}
	}
	return false
}

func (t *term) write(ctx context.Context, o held, ours status.Status, last write) (write, error) {
	text, _ := json.Marshal(ours) // Plain data.
	sum := xxhash.Sum64(text)
	if sum == last.sum && (o.version == last.before || o.version == last.after) {
		return last, nil
	}
	var current status.Status
	if err := json.Unmarshal(o.stored.Status, &current); err != nil && len(o.stored.Status) > 0 {
		return write{}, apierrors.NewBadRequest(fmt.Sprintf("the status of the %s %s has an unknown form: %v", o.kind, path.Join(o.Namespace, o.Name), err))
	}
	next, changed := status.Merge(current, ours, o.generation)
	if !changed {
		return write{o.version, o.version, sum}, nil
	}
	after, err := t.put(ctx, o, next)
	if apierrors.IsInvalid(err) && next.SupportedFeatures != nil { // Before v1.2 they were strings.
		next.SupportedFeatures = nil
		after, err = t.put(ctx, o, next)
	}
	if err != nil {
		return write{}, err
	}
	return write{o.version, after, sum}, nil
}

// put fails unless the object is as it was seen, so no other controller's entry is lost.
func (t *term) put(ctx context.Context, o held, next status.Status) (version string, _ error) {
	ctx, cancel := context.WithTimeout(ctx, t.source.pace.answer)
	defer cancel()
	r := o.resource
	r.namespace = o.Namespace
	d := &statusDocument{document{r.GroupVersion().String(), r.kind, metadata{Name: o.Name, Namespace: o.Namespace, ResourceVersion: o.version}}, next}
	d, err := kubeapi.Send(ctx, t.api, http.MethodPut, path.Join(r.path(), o.Name, "status"), url.Values{"fieldManager": {fieldManager}}, d)
	if err != nil {
		return "", err
	}
	return d.Metadata.ResourceVersion, nil
}
