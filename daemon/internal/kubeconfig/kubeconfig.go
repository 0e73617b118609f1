// Package kubeconfig finds the API server, and the daemon's credentials for it.
package kubeconfig

import (
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	utilnet "k8s.io/apimachinery/pkg/util/net"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
)

// Load reads the file at a path. An empty one means the pod's service account, else $KUBECONFIG.
func Load(path string) (*rest.Config, error) {
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = path
	config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, nil).ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		return nil, errors.New("--kubernetes found neither a service account nor a kubeconfig; set --kubeconfig")
	} else if err != nil {
		return nil, fmt.Errorf("read the kubeconfig: %w", err)
	}
	config.UserAgent = "shunt"
	config.Wrap(tune)
	return config, nil
}

// tuning guards the transports, which client-go shares among clients.
var tuning sync.Mutex

// tune sets up HTTP/2 in the transport under a client, before its first use.
func tune(outer http.RoundTripper) http.RoundTripper {
	inner := outer
	for wrapper, ok := inner.(utilnet.RoundTripperWrapper); ok; wrapper, ok = inner.(utilnet.RoundTripperWrapper) {
		inner = wrapper.WrappedRoundTripper()
	}
	tuning.Lock()
	defer tuning.Unlock()
	if t, ok := inner.(*http.Transport); ok && inner != http.DefaultTransport && t.HTTP2 == nil {
		t.HTTP2 = &http.HTTP2Config{
			// These are how a server that hangs is noticed. client-go's add up to 45 seconds.
			SendPingTimeout: 10 * time.Second, PingTimeout: 10 * time.Second,
			// Each list that is under way fills its own, which is 4 MB by default.
			MaxReceiveBufferPerStream: 512 << 10,
		}
	}
	return outer
}
