package e2e

import (
	"bytes"
	"os"
	"testing"

	"shunt/test/harness"
)

// One call of a method by a name that is not constant, as text/template makes, has the linker keep them all.
// "go build -ldflags=-dumpdep" marks the function that does it with ReflectMethod.
func TestMethodsThatNothingCallsAreNotLinked(t *testing.T) {
	binary, err := os.ReadFile(harness.Binary())
	if err != nil {
		t.Fatal(err)
	}
	for method, called := range map[string]bool{"Close": true, "ExportAll": false} {
		if linked := bytes.Contains(binary, []byte("dbus/v5.(*Conn)."+method)); linked != called {
			t.Errorf("D-Bus's %s is linked: %v, want %v", method, linked, called)
		}
	}
}
