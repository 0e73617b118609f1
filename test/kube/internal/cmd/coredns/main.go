//go:build coredns

// Command coredns is CoreDNS with only the plugins that a cluster needs, which builds in a fraction of the time.
// The build tag keeps the linters from compiling it.
package main

import (
	"github.com/coredns/coredns/coremain"
	_ "github.com/coredns/coredns/plugin/errors"
	_ "github.com/coredns/coredns/plugin/kubernetes"
	_ "github.com/coredns/coredns/plugin/ready"
)

func main() { coremain.Run() }
