package token

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"shunt/config/model"
)

const maxDocument, maxRedirects = 1 << 20, 3

var errDowngrade = errors.New("it leads from https to http")

// fetchKeys returns the text of a key set. The daemon fetches it as itself, and not as a workload.
func fetchKeys(ctx context.Context, at model.KeySource) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, at.Timeout)
	defer cancel()
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true}
	if at.OffNode { // A proxy would hide the address that is reached.
		transport.Proxy, transport.DialContext = nil, (&net.Dialer{Control: refuseNode}).DialContext
	}
	defer transport.CloseIdleConnections()
	client := &http.Client{Transport: transport, CheckRedirect: func(next *http.Request, before []*http.Request) error {
		if len(before) > maxRedirects {
			return errors.New("it redirects too often")
		}
		return keepsTLS(before[len(before)-1].URL.String(), next.URL.String())
	}}
	text, err := get(ctx, client, at.URL)
	if err != nil || !at.Discover {
		return text, err
	}
	var configuration struct {
		Keys string `json:"jwks_uri"`
	}
	if json.Unmarshal(text, &configuration) != nil || configuration.Keys == "" {
		return nil, errors.New("the OpenID configuration has no jwks_uri")
	}
	if err := keepsTLS(at.URL, configuration.Keys); err != nil {
		return nil, err
	}
	return get(ctx, client, configuration.Keys)
}

func keepsTLS(from, to string) error {
	secure := func(address string) bool { return strings.HasPrefix(strings.ToLower(address), "https:") }
	if secure(from) && !secure(to) {
		return errDowngrade
	}
	return nil
}

func get(ctx context.Context, client *http.Client, address string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	answer, err := client.Do(request)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return nil, withURL.Err
	} else if err != nil {
		return nil, err
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the answer is %d", answer.StatusCode)
	}
	text, err := io.ReadAll(io.LimitReader(answer.Body, maxDocument+1))
	if len(text) > maxDocument {
		return nil, fmt.Errorf("the answer has more than %d bytes", maxDocument)
	}
	return text, err
}
