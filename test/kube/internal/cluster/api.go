package cluster

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"

	"shunt/test/kube/internal/app"
)

// Kubectl runs it as the administrator, and returns its standard output.
func Kubectl(args ...string) (string, error) { return output("", "kubectl", args...) }

// Helm runs it as the administrator, and returns its standard output.
func Helm(args ...string) (string, error) { return output("", "helm", args...) }

// Shell runs a command line, in which kubectl and helm work, and returns its standard output.
func Shell(line string) (string, error) { return output("", "bash", "-euo", "pipefail", "-c", line) }

var apiTransport = sync.OnceValue(func() *http.Transport {
	cert, _ := os.ReadFile(certFile) // Without it, every request fails.
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(cert)
	return &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: 8}
})

// administrator signs requests, and takes every PATCH to be a server-side apply.
type administrator struct{}

func (administrator) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+adminToken)
	if r.Method == http.MethodPatch {
		r.Header.Set("Content-Type", "application/apply-patch+yaml")
	}
	return apiTransport().RoundTrip(r)
}

// Request asks the API server directly, which costs far less than a run of kubectl.
func Request(method, path, body string) ([]byte, error) {
	return app.Fetch(administrator{}, method, apiURL+path, strings.NewReader(body))
}

// Get reads an object or a list.
func Get[T any](path string) (T, error) { return decode[T](Request(http.MethodGet, path, "")) }

func decode[T any](data []byte, err error) (value T, _ error) {
	if err == nil {
		err = json.Unmarshal(data, &value)
	}
	return value, err
}

// IsNotFound reports whether the API server said so.
func IsNotFound(err error) bool {
	status, ok := errors.AsType[*app.StatusError](err)
	return ok && status.Code == http.StatusNotFound
}

// Object is the type and the metadata of any object.
type Object = metav1.PartialObjectMetadata

// PathOf returns an object's path. It waits for a kind whose CRD is new.
func PathOf(o Object) (path string, err error) {
	group := "/apis/" + o.APIVersion
	if o.APIVersion == "v1" {
		group = "/api/v1"
	}
	err = Await(func() error {
		list, err := Get[metav1.APIResourceList](group)
		for _, r := range list.APIResources {
			if r.Kind == o.Kind && !strings.Contains(r.Name, "/") {
				if path = group; r.Namespaced {
					path += "/namespaces/" + cmp.Or(o.Namespace, "default")
				}
				path += "/" + r.Name + "/" + o.Name
				return nil
			}
		}
		return errors.Join(fmt.Errorf("%s has no kind %s", o.APIVersion, o.Kind), err)
	})
	return path, err
}

// Apply applies YAML documents on the server's side, and returns the last as it was stored.
func Apply(documents string) (last Object, err error) {
	for text := range strings.SplitSeq(documents, "\n---\n") {
		var o Object
		if err := yaml.Unmarshal([]byte(text), &o); err != nil {
			return o, fmt.Errorf("%w, in:\n%s", err, text)
		} else if o.Kind == "" {
			continue
		}
		path, err := PathOf(o)
		if err != nil {
			return o, err
		}
		if last, err = decode[Object](Request(http.MethodPatch, path+"?fieldManager=test&force=true&fieldValidation=Strict", text)); err != nil {
			return o, err
		}
	}
	return last, nil
}

// Delete asks for an object's deletion, and does not wait for it. One that is gone is no error.
func Delete(o Object) error {
	path, err := PathOf(o)
	if err == nil {
		_, err = Request(http.MethodDelete, path, "")
	}
	if IsNotFound(err) {
		return nil
	}
	return err
}

// AwaitGone waits until nothing is at a path.
func AwaitGone(path string) error {
	return Await(func() error {
		_, err := Request(http.MethodGet, path, "")
		return Unless(IsNotFound(err), "%s is not gone: %v", path, err)
	})
}
