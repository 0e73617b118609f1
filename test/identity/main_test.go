//go:build identity

// Package identity tests mutual TLS and the policies with the real binary, on two hosts in network namespaces. Run it with "make test-identity".
package identity

import (
	"os"
	"testing"

	"shunt/test/harness"
)

func TestMain(m *testing.M) {
	switch {
	case len(os.Args) > 2 && os.Args[1] == serveArgument:
		runServer(os.Args[2], os.Args[3:])
	case len(os.Args) == 3 && os.Args[1] == callArgument:
		runGRPCCall(os.Args[2])
	default:
		harness.Main(m)
	}
}
