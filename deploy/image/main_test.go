package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func unpack(t *testing.T, archive []byte) map[string][]byte {
	files := map[string][]byte{}
	for r := tar.NewReader(bytes.NewReader(archive)); ; {
		header, err := r.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		must(t, err)
		files[header.Name], err = io.ReadAll(r)
		must(t, err)
	}
}

func TestEachArchitectureGetsItsBinary(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"amd64", "arm64", "roots"} {
		must(t, os.WriteFile(name, []byte(name), 0o600))
	}
	build := func() []byte {
		must(t, write("out", "v1", "roots", []string{"amd64=amd64", "arm64=arm64"}))
		archive, err := os.ReadFile("out")
		must(t, err)
		return archive
	}
	archive := build()
	if !bytes.Equal(archive, build()) {
		t.Error("the same inputs gave other bytes")
	}
	files := unpack(t, archive)
	blob := func(d descriptor) []byte { return files["blobs/"+strings.Replace(d.Digest, ":", "/", 1)] }
	parse := func(data []byte) (m manifest) {
		must(t, json.Unmarshal(data, &m))
		return m
	}
	images := parse(blob(parse(files["index.json"]).Manifests[0])).Manifests
	if len(images) != 2 {
		t.Fatalf("the images are %+v", images)
	}
	for _, d := range images {
		image := parse(blob(d))
		var config imageConfig
		must(t, json.Unmarshal(blob(*image.Config), &config))
		zipped, err := gzip.NewReader(bytes.NewReader(blob(image.Layers[0])))
		must(t, err)
		layer, err := io.ReadAll(zipped)
		must(t, err)
		binary := string(unpack(t, layer)["shunt"])
		if binary != d.Platform.Architecture || config.platform != *d.Platform || config.RootFS.DiffIDs[0] != digest(layer) {
			t.Errorf("%v has the binary of %s and the configuration %+v", d.Platform, binary, config)
		}
	}
}
