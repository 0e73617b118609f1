//go:build !amd64 && !arm64

package wire

// currentGoroutine is 0 where it is not known, and no connection is then served by a task.
func currentGoroutine() uintptr { return 0 }
