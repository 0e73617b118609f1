//go:build tools

package kube

// "make test-gateway-api" builds the conformance suite and its backend, and the tests install the API's CRDs.
import (
	_ "sigs.k8s.io/gateway-api/conformance"
	_ "sigs.k8s.io/gateway-api/conformance/echo-basic"
)
