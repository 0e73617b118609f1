// Package kubeapi makes single calls to the API server, in JSON.
package kubeapi

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
)

// maxAnswer is above what the API server stores of one object, and above the pods of one node.
const maxAnswer = 64 << 20

// Client shares its connection with the process's other clients of the same configuration.
type Client struct {
	http   *http.Client
	server *url.URL
}

// New returns a Client, and calls nobody yet.
func New(config *rest.Config) (c *Client, err error) {
	c = new(Client)
	if c.server, _, err = rest.DefaultServerUrlFor(config); err == nil {
		c.http, err = rest.HTTPClientFor(config)
	}
	if err != nil {
		return nil, fmt.Errorf("set up the Kubernetes client: %w", err)
	}
	return c, nil
}

// Open returns the answer to a GET as a stream. A refusal by the API server is an *apierrors.StatusError.
func (c *Client) Open(ctx context.Context, path string, query url.Values) (io.ReadCloser, error) {
	return c.do(ctx, http.MethodGet, path, query, nil)
}

func (c *Client) do(ctx context.Context, method, path string, query url.Values, body io.Reader) (io.ReadCloser, error) {
	target := c.server.JoinPath(path)
	target.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, method, target.String(), body)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json")
	if method == http.MethodPatch {
		request.Header.Set("Content-Type", "application/apply-patch+yaml")
	} else if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK || response.StatusCode == http.StatusCreated {
		return response.Body, nil
	}
	defer response.Body.Close()
	// Only the API server's own word counts: a proxy before it, or a server that is starting, may say 404 of anything.
	var status metav1.Status
	if json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(&status) != nil || status.Kind != "Status" ||
		response.StatusCode == http.StatusNotFound && (status.Details == nil || status.Details.Name == "") {
		return nil, fmt.Errorf("%s %s: %s", strings.ToLower(method), path, response.Status)
	}
	return nil, fmt.Errorf("%s %s: %w", strings.ToLower(method), path, &apierrors.StatusError{ErrStatus: status})
}

// Get reads an object or a list.
func Get[T any](ctx context.Context, c *Client, path string, query url.Values) (*T, error) {
	return call[T](ctx, c, http.MethodGet, path, query, nil)
}

// Send writes an object, and returns it as the server has it. A PATCH is a server-side apply.
func Send[T any](ctx context.Context, c *Client, method, path string, query url.Values, object *T) (*T, error) {
	text, err := json.Marshal(object)
	if err != nil {
		return nil, err
	}
	return call[T](ctx, c, method, path, query, bytes.NewReader(text))
}

func call[T any](ctx context.Context, c *Client, method, path string, query url.Values, body io.Reader) (*T, error) {
	answer, err := c.do(ctx, method, path, query, body)
	if err != nil {
		return nil, err
	}
	defer answer.Close()
	object := new(T)
	if err := json.NewDecoder(io.LimitReader(answer, maxAnswer)).Decode(object); err != nil {
		return nil, fmt.Errorf("%s %s: %w", strings.ToLower(method), path, err)
	}
	return object, nil
}
