// Command meshecho stands in for the image that the mesh tests of Gateway API's conformance suite run.
//
// That image is Istio's test application. This one takes the same arguments, and prints the lines that the suite's
// utils/echo/parse.go reads. Under the name "client" it makes requests, and under any other it serves.
package main

import (
	"fmt"
	"os"
	"path/filepath"
)

// grpcMethod takes nothing, and returns the server's lines as a string.
const grpcMethod = "/meshecho.Echo/Echo"

func main() {
	run := serve
	if filepath.Base(os.Args[0]) == "client" {
		run = call
	}
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "meshecho:", err)
		os.Exit(1)
	}
}
