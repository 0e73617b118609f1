//go:build tools

package kube

// The tests install the CRDs that this module ships.
import _ "istio.io/api/label"
