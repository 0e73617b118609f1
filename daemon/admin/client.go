package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"shunt/internal/rundir"
)

// ErrDown says that no daemon listens in the run folder.
var ErrDown = errors.New("no daemon is running")

// Call sends a request to the daemon of a run folder, and decodes the answer.
func Call[T any](ctx context.Context, runDir, method, path string) (answer T, err error) {
	body, err := Open(ctx, runDir, method, path)
	if err != nil {
		return answer, err
	}
	defer body.Close()
	return answer, json.NewDecoder(body).Decode(&answer)
}

// Open sends a request, and returns the answer as a stream. It asks again if
// one daemon is giving way to another, so the request must be safe to repeat.
func Open(ctx context.Context, runDir, method, path string) (io.ReadCloser, error) {
	const attempts, pause = 50, 20 * time.Millisecond
	for attempt := 1; ; attempt++ {
		body, err := try(ctx, runDir, method, path)
		if attempt == attempts || !errors.Is(err, ErrUnavailable) {
			return body, err
		}
		time.Sleep(pause)
	}
}

func try(ctx context.Context, runDir, method, path string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://shunt"+path, nil)
	if err != nil {
		return nil, err
	}
	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return rundir.Dir(runDir).Dial(ctx, "unix", rundir.AdminSocket)
		},
	}}
	response, err := client.Do(request)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		err = urlErr.Err
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("%w in %s", ErrDown, runDir)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("only root can ask the daemon in %s: use sudo", runDir)
	case err != nil && ctx.Err() != nil:
		return nil, fmt.Errorf("the daemon in %s does not answer: %w", runDir, ctx.Err())
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	case response.StatusCode == http.StatusOK:
		return response.Body, nil
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusServiceUnavailable {
		return nil, ErrUnavailable
	}
	if response.StatusCode == http.StatusNotFound {
		return nil, fmt.Errorf("the daemon in %s is older than this command, and has no %s: restart it", runDir, request.URL.Path)
	}
	text, _ := io.ReadAll(io.LimitReader(response.Body, 64<<10))
	return nil, errors.New(strings.TrimSpace(string(text)))
}
