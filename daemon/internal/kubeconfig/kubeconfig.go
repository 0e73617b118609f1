// Package kubeconfig finds the API server, and the daemon's credentials for it.
package kubeconfig

import (
	"errors"
	"fmt"
	"os"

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
	pingSooner()
	return config, nil
}

// pingSooner has a connection pinged after 10 quiet seconds, and closed 10 seconds later if that brings
// no answer. The environment is the only way to tell client-go, whose defaults add up to 45 seconds.
func pingSooner() {
	for _, name := range []string{"HTTP2_READ_IDLE_TIMEOUT_SECONDS", "HTTP2_PING_TIMEOUT_SECONDS"} {
		if os.Getenv(name) == "" {
			_ = os.Setenv(name, "10") // The name is valid.
		}
	}
}
