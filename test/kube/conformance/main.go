// Command conformance prepares a cluster for Gateway API's conformance suite, and runs that. Use "make test-gateway-api".
//
// The suite is upstream's own test binary, with its own manifests. Only its options come from here.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"shunt/test/kube/internal/cluster"
)

const (
	class    = "shunt"
	profiles = "MESH-HTTP,MESH-GRPC,GATEWAY-HTTP,GATEWAY-GRPC,GATEWAY-TLS,GATEWAY-TCP"
	// meshFeatures are all that there are. The others are those that the GatewayClass claims.
	meshFeatures = "Mesh,MeshClusterIPMatching,MeshConsumerRoute,MeshHTTPRouteRewritePath,MeshHTTPRouteSchemeRedirect,MeshHTTPRouteRedirectPort," +
		"MeshHTTPRouteRedirectPath,MeshHTTPRouteBackendRequestHeaderModification,MeshHTTPRouteQueryParamMatching,MeshHTTPRouteNamedRouteRule"
	// timeouts are raised, in seconds, for a machine whose two cores run the whole cluster.
	timeouts = "DeleteTimeout:60;GetTimeout:60;MaxTimeToConsistency:60;NamespacesMustBeReady:600;DefaultTestTimeout:180"
	// usable is in the cluster's range for Gateways, and unusable is not.
	usable, unusable = "192.0.2.200", "198.51.100.1"
)

func main() {
	if len(os.Args) < 2 || !cluster.Inside() {
		fmt.Fprintln(os.Stderr, `This runs inside a cluster: use "make test-gateway-api".`)
		os.Exit(2)
	}
	checkout, start := os.Args[1], time.Now()
	err := errors.Join(pushImages(), cluster.RouteGatewayRange(), install(checkout))
	if err == nil {
		err = runSuite(os.Args[2:])
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s\nconformance: %v\n", cluster.Report(start), err)
		os.Exit(1)
	}
}

// pushImages serves what has been built under the names in the suite's manifests.
func pushImages() error {
	const built, registry = cluster.Tools + "/conformance/", "registry.k8s.io/"
	err := errors.Join(
		cluster.PushFiles(registry+"coredns/coredns:v1.12.2", map[string]string{"/coredns": built + "coredns"}, "/coredns"),
		cluster.PushFiles(registry+"gateway-api/echo-advanced:v1.5.1", map[string]string{"/bin/server": built + "meshecho", "/bin/client": built + "meshecho"}, "/bin/server"))
	for _, tag := range []string{"v1.5.1", "v1.6.0-dev.2", "v1.6.0-dev.3"} {
		err = errors.Join(err, cluster.PushFiles(registry+"gateway-api/echo-basic:"+tag, map[string]string{"/echo-basic": built + "echo-basic"}, "/echo-basic"))
	}
	return err
}

// install takes the experimental channel, which has retries and session persistence.
func install(checkout string) error {
	definitions, err := filepath.Glob(cluster.GatewayAPICRDs + "/experimental/gateway.*.yaml")
	if err := errors.Join(err, cluster.InstallCRDs(definitions...)); err != nil {
		return err
	}
	return cluster.InstallShunt(checkout, "--set=gateway.namespaces={*},gateway.addresses={"+cluster.GatewayRange+"}")
}

// claimedFeatures waits for the GatewayClass's status.
func claimedFeatures() (names []string, _ error) {
	err := cluster.Await(func() error {
		type gatewayClass struct {
			Status struct{ SupportedFeatures []struct{ Name string } }
		}
		c, err := cluster.Get[gatewayClass]("/apis/gateway.networking.k8s.io/v1/gatewayclasses/" + class)
		for _, feature := range c.Status.SupportedFeatures {
			names = append(names, feature.Name)
		}
		return errors.Join(err, cluster.Unless(len(names) > 0, "the GatewayClass %s lists no features", class))
	})
	return names, err
}

// runSuite puts the caller's flags last, so that they win.
func runSuite(flags []string) error {
	features, err := claimedFeatures()
	if err != nil {
		return err
	}
	suite := exec.Command(cluster.Tools+"/conformance/suite", slices.Concat([]string{
		"-test.v", "-test.run=^TestConformance$", "-test.timeout=90m", "-test.parallel=8",
		"--gateway-class=" + class, "--conformance-profiles=" + profiles, "--supported-features=" + meshFeatures + "," + strings.Join(features, ","),
		"--namespace-labels=shunt/steer=enabled", "--usable-address=" + usable, "--unusable-address=" + unusable, "--timeout-config-overrides=" + timeouts,
		"--organization=shunt", "--project=shunt", "--url=none", "--contact=none",
	}, flags)...)
	suite.Stdout, suite.Stderr = os.Stdout, os.Stderr
	return suite.Run()
}
