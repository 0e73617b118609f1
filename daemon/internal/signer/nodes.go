package signer

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/fields"

	"shunt/daemon/internal/kubeapi"
)

// refusal is an answer other than 200.
type refusal struct {
	code int
	text string
}

func (r *refusal) Error() string { return r.text }

func refuse(code int, format string, args ...any) error {
	return &refusal{code, fmt.Sprintf(format, args...)}
}

// account is a service account.
type account struct{ namespace, name string }

// nodeOf returns the node of the daemon whose token a request has.
func (s *server) nodeOf(ctx context.Context, r *http.Request) (string, error) {
	asked := tokenReview{APIVersion: "authentication.k8s.io/v1", Kind: "TokenReview"}
	token, found := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !found || token == "" {
		return "", refuse(http.StatusUnauthorized, "the request has no token")
	}
	asked.Spec.Token, asked.Spec.Audiences = token, []string{audience}
	review, err := kubeapi.Send(ctx, s.api, http.MethodPost, "/apis/authentication.k8s.io/v1/tokenreviews", nil, &asked)
	if err != nil {
		return "", err
	}
	status := &review.Status
	extra := func(key string) string {
		return strings.Join(status.User.Extra["authentication.kubernetes.io/"+key], ",")
	}
	switch daemon := "system:serviceaccount:" + s.Namespace + ":" + s.DaemonAccount; {
	case !status.Authenticated:
		return "", refuse(http.StatusUnauthorized, "the token is not valid for the audience %s: %s", audience, status.Error)
	case !slices.Contains(status.Audiences, audience):
		return "", refuse(http.StatusUnauthorized, "the token is not for the audience %s", audience)
	case status.User.Username != daemon:
		return "", refuse(http.StatusForbidden, "only %s may ask, and this is %s", daemon, status.User.Username)
	case extra("pod-name") == "" || extra("pod-uid") == "":
		return "", refuse(http.StatusForbidden, "the token is not bound to a pod")
	case extra("node-name") != "":
		return extra("node-name"), nil
	}
	// Before Kubernetes 1.30, a token does not name its node.
	pods, err := s.listPods(ctx, pathOf(s.Namespace, "pods"), "metadata.name", extra("pod-name"), false)
	for _, p := range pods {
		if p.Metadata.UID == extra("pod-uid") && p.Spec.NodeName != "" {
			return p.Spec.NodeName, nil
		}
	}
	if err == nil {
		err = refuse(http.StatusForbidden, "the token's pod is on no node")
	}
	return "", err
}

func (s *server) listPods(ctx context.Context, path, field, value string, fromCache bool) ([]pod, error) {
	query := url.Values{"fieldSelector": {fields.OneTermEqualSelector(field, value).String()}}
	if fromCache {
		query.Set("resourceVersion", "0")
	}
	list, err := kubeapi.Get[podList](ctx, s.api, path, query)
	if err != nil {
		return nil, err
	}
	return list.Items, nil
}

// accountsOn returns which of some accounts have a live pod on a node. The signer keeps no pods: the API server's cache
// is indexed by node. That may lag, so what it lacks is asked for again, in the one namespace.
func (s *server) accountsOn(ctx context.Context, node string, wanted []account) (map[account]bool, error) {
	found, confirmed := map[account]bool{}, map[string]bool{}
	add := func(path string, fromCache bool) error {
		pods, err := s.listPods(ctx, path, "spec.nodeName", node, fromCache)
		for _, p := range pods {
			// A node makes its own mirror pods. One that is being deleted still runs, and still makes calls.
			if p.Spec.NodeName == node && p.Metadata.Annotations.Mirror == nil && p.Status.Phase != "Succeeded" && p.Status.Phase != "Failed" {
				found[account{p.Metadata.Namespace, p.Spec.ServiceAccountName}] = true
			}
		}
		return err
	}
	if err := add("/api/v1/pods", true); err != nil {
		return nil, err
	}
	for _, a := range wanted {
		if found[a] || confirmed[a.namespace] {
			continue
		}
		if !s.allow(node) {
			break
		}
		confirmed[a.namespace] = true
		if err := add(pathOf(a.namespace, "pods"), false); err != nil {
			return nil, err
		}
	}
	return found, nil
}
