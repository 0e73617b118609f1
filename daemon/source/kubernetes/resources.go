package kubernetes

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// resource is something to list and watch.
type resource struct {
	schema.GroupVersionResource
	kind string
	// namespace and fields narrow the watch.
	namespace, fields string
	custom            bool
}

func (r resource) key() string { return r.GroupResource().String() + "/" + r.namespace }

func core(plural, kind string) resource {
	return resource{GroupVersionResource: schema.GroupVersionResource{Version: "v1", Resource: plural}, kind: kind}
}

var namespaces = core("namespaces", "Namespace")

// builtIn returns the resources that every cluster has.
func (s *Source) builtIn() []resource {
	endpointSlices := core("endpointslices", "EndpointSlice")
	endpointSlices.Group = "discovery.k8s.io"
	pods := core("pods", "Pod")
	pods.fields = "status.phase!=Succeeded,status.phase!=Failed"
	all := []resource{namespaces, core("nodes", "Node"), core("services", "Service"), endpointSlices, pods}

	secretNamespaces := s.opts.SecretNamespaces
	if slices.Contains(secretNamespaces, "*") {
		secretNamespaces = []string{metav1.NamespaceAll}
	}
	for _, namespace := range secretNamespaces {
		secrets := core("secrets", "Secret")
		secrets.namespace, secrets.fields = namespace, "type!=kubernetes.io/service-account-token,type!=helm.sh/release.v1"
		all = append(all, secrets)
	}
	return all
}

// customGroups lists the custom resources that are read where their CRDs are
// installed. Some are read only to warn that shunt does not enforce them.
// The chart's ClusterRole must allow each.
var customGroups = []struct {
	name      string
	versions  []string // Best first.
	resources []string
}{
	{
		"networking.istio.io", []string{"v1", "v1beta1", "v1alpha3"},
		[]string{"virtualservices", "destinationrules", "serviceentries", "workloadentries", "gateways", "sidecars", "envoyfilters"},
	},
	{"security.istio.io", []string{"v1", "v1beta1"}, []string{"authorizationpolicies", "peerauthentications", "requestauthentications"}},
	{"config.istio.io", []string{"v1alpha2"}, []string{"routerules", "destinationpolicies", "egressrules"}},
	{
		"consul.hashicorp.com", []string{"v1alpha1"},
		[]string{"servicerouters", "servicesplitters", "serviceresolvers", "servicedefaults", "proxydefaults", "serviceintentions"},
	},
}

// discover returns the custom resources that the API server serves, each in its best version.
func (s *Source) discover(ctx context.Context) ([]resource, error) {
	ctx, cancel := context.WithTimeout(ctx, s.pace.answer)
	defer cancel()
	// A server that is still starting may not know its CRDs yet.
	if err := s.rest.Get().AbsPath("/readyz").Do(ctx).Error(); err != nil && !apierrors.IsForbidden(err) {
		return nil, fmt.Errorf("not ready: %w", err)
	}
	var groups metav1.APIGroupList
	if err := s.get(ctx, "/apis", &groups); err != nil {
		return nil, err
	}
	offered := map[string]bool{}
	for _, group := range groups.Groups {
		for _, version := range group.Versions {
			offered[version.GroupVersion] = true
		}
	}
	var served []resource
	for _, group := range customGroups {
		missing := slices.Clone(group.resources)
		for _, version := range group.versions {
			gv := schema.GroupVersion{Group: group.name, Version: version}
			if !offered[gv.String()] || len(missing) == 0 {
				continue
			}
			var list metav1.APIResourceList
			if err := s.get(ctx, "/apis/"+gv.String(), &list); err != nil {
				return nil, err
			}
			for _, r := range list.APIResources {
				if at := slices.Index(missing, r.Name); at >= 0 {
					missing = slices.Delete(missing, at, at+1)
					served = append(served, resource{GroupVersionResource: gv.WithResource(r.Name), kind: r.Kind, custom: true})
				}
			}
		}
	}
	return served, nil
}

func (s *Source) get(ctx context.Context, path string, into any) error {
	body, err := s.rest.Get().AbsPath(path).SetHeader("Accept", "application/json").DoRaw(ctx)
	if err == nil {
		err = json.Unmarshal(body, into)
	}
	if err != nil {
		return fmt.Errorf("get %s: %w", path, err)
	}
	return nil
}
