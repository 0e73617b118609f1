//go:build coredns && conformance

package main

// Gateway API's conformance suite runs a CoreDNS with these.
import (
	_ "github.com/coredns/coredns/plugin/forward"
	_ "github.com/coredns/coredns/plugin/log"
	_ "github.com/coredns/coredns/plugin/whoami"
)
