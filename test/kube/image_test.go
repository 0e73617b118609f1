package kube

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	goruntime "runtime"
	"strings"
	"testing"
)

type image struct {
	layer      string
	entrypoint []string
}

type descriptor struct {
	Digest   string
	Platform struct{ Architecture string }
}

// blob has the fields of an index, a manifest and a configuration.
type blob struct {
	Manifests, Layers []descriptor
	Config            struct {
		descriptor
		Entrypoint []string
	}
}

// unpackImage finds this machine's image in the archive that "make image" wrote.
func unpackImage(t *testing.T) image {
	dir := t.TempDir()
	output(t, "tar", "-xf", "../../dist/shunt.oci.tar", "-C", dir)
	path := func(d descriptor) string {
		path := dir + "/blobs/" + strings.Replace(d.Digest, ":", "/", 1)
		must(t, unless(fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(read(t, path)))) == d.Digest, "%s has another digest", path))
		return path
	}
	parse := func(path string) (b blob) {
		must(t, json.Unmarshal([]byte(read(t, path)), &b))
		return b
	}
	for _, d := range parse(path(parse(dir + "/index.json").Manifests[0])).Manifests {
		if d.Platform.Architecture == goruntime.GOARCH {
			manifest := parse(path(d))
			return image{path(manifest.Layers[0]), parse(path(manifest.Config.descriptor)).Config.Entrypoint}
		}
	}
	t.Fatal("the archive has no image for " + goruntime.GOARCH)
	return image{}
}
