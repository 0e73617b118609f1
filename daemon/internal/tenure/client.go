package tenure

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
)

const (
	coreAPI = "/api/v1"
	appsAPI = "/apis/apps/v1"
	// maxObject is above what the API server stores.
	maxObject = 8 << 20
)

// client shares its connection with the process's other clients of the same configuration.
type client struct {
	http   *http.Client
	server *url.URL
}

func newClient(config *rest.Config) (c *client, err error) {
	c = new(client)
	if c.server, _, err = rest.DefaultServerUrlFor(config); err == nil {
		c.http, err = rest.HTTPClientFor(config)
	}
	if err != nil {
		return nil, fmt.Errorf("set up the Kubernetes client: %w", err)
	}
	return c, nil
}

func (c *client) open(ctx context.Context, path string, query url.Values) (io.ReadCloser, error) {
	target := c.server.JoinPath(path)
	target.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json")
	response, err := c.http.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	// Only the API server's own word counts: a proxy before it, or a server that is starting, may say 404 of anything.
	var status metav1.Status
	if json.NewDecoder(io.LimitReader(response.Body, maxObject)).Decode(&status) != nil || status.Kind != "Status" ||
		response.StatusCode == http.StatusNotFound && (status.Details == nil || status.Details.Name == "") {
		return nil, fmt.Errorf("get %s: %s", path, response.Status)
	}
	return nil, fmt.Errorf("get %s: %w", path, &apierrors.StatusError{ErrStatus: status})
}

func get[T any](ctx context.Context, c *client, path string) (*T, error) {
	body, err := c.open(ctx, path, nil)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	object := new(T)
	if err := json.NewDecoder(io.LimitReader(body, maxObject)).Decode(object); err != nil {
		return nil, fmt.Errorf("get %s: %w", path, err)
	}
	return object, nil
}
