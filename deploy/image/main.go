// Command image packs built binaries into an OCI archive, with no container engine.
//
//	image -o FILE -version TEXT ARCH=BINARY...
//
// The same inputs give the same bytes.
package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
)

func main() {
	output := flag.String("o", "shunt.oci.tar", "the archive to write")
	version := flag.String("version", "devel", "the image's tag")
	roots := flag.String("roots", "/etc/ssl/certs/ca-certificates.crt", "the CA certificates to include")
	flag.Parse()
	if err := write(*output, *version, *roots, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1)
	}
}

const (
	indexType    = "application/vnd.oci.image.index.v1+json"
	manifestType = "application/vnd.oci.image.manifest.v1+json"
	configType   = "application/vnd.oci.image.config.v1+json"
	layerType    = "application/vnd.oci.image.layer.v1.tar+gzip"
)

type platform struct {
	Architecture string `json:"architecture"`
	OS           string `json:"os"`
}

type descriptor struct {
	MediaType   string            `json:"mediaType"`
	Digest      string            `json:"digest"`
	Size        int               `json:"size"`
	Platform    *platform         `json:"platform,omitempty"`
	Annotations map[string]string `json:"annotations,omitempty"`
}

// manifest is an image's, or with Manifests an index.
type manifest struct {
	SchemaVersion int          `json:"schemaVersion"`
	MediaType     string       `json:"mediaType"`
	Config        *descriptor  `json:"config,omitempty"`
	Layers        []descriptor `json:"layers,omitempty"`
	Manifests     []descriptor `json:"manifests,omitempty"`
}

type imageConfig struct {
	platform
	Config struct {
		Entrypoint []string
		Labels     map[string]string
	} `json:"config"`
	RootFS struct {
		Type    string   `json:"type"`
		DiffIDs []string `json:"diff_ids"`
	} `json:"rootfs"`
}

// file is an entry of a tar archive. A name that ends in "/" is a folder.
type file struct {
	name string
	mode int64
	data []byte
}

// layout is the files of an OCI image layout.
type layout []file

func digest(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }

func (l *layout) addBlob(mediaType string, data []byte) descriptor {
	d := descriptor{MediaType: mediaType, Digest: digest(data), Size: len(data)}
	*l = append(*l, file{"blobs/" + strings.Replace(d.Digest, ":", "/", 1), 0o644, data})
	return d
}

func encode[T manifest | imageConfig](value T) []byte {
	data, _ := json.Marshal(value) // Strings and numbers only.
	return data
}

func write(output, version, rootsPath string, binaries []string) error {
	if len(binaries) == 0 {
		return errors.New("name at least one ARCH=BINARY")
	}
	roots, err := os.ReadFile(rootsPath)
	if err != nil {
		return fmt.Errorf("%w; name the CA bundle with -roots", err)
	}
	l := layout{{"oci-layout", 0o644, []byte(`{"imageLayoutVersion":"1.0.0"}`)}, {name: "blobs/", mode: 0o755}, {name: "blobs/sha256/", mode: 0o755}}
	images := manifest{SchemaVersion: 2, MediaType: indexType}
	for _, argument := range binaries {
		arch, path, _ := strings.Cut(argument, "=")
		binary, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		image, err := l.addImage(platform{arch, "linux"}, version, []file{
			{name: "etc/", mode: 0o755}, {name: "etc/ssl/", mode: 0o755}, {name: "etc/ssl/certs/", mode: 0o755},
			{"etc/ssl/certs/ca-certificates.crt", 0o644, roots}, {"shunt", 0o755, binary},
		})
		if err != nil {
			return err
		}
		images.Manifests = append(images.Manifests, image)
	}
	top := l.addBlob(indexType, encode(images))
	top.Annotations = map[string]string{"org.opencontainers.image.ref.name": version}
	archive, err := pack(append(l, file{"index.json", 0o644, encode(manifest{SchemaVersion: 2, MediaType: indexType, Manifests: []descriptor{top}})}))
	if err != nil {
		return err
	}
	return os.WriteFile(output, archive, 0o644)
}

func (l *layout) addImage(on platform, version string, files []file) (descriptor, error) {
	plain, err := pack(files)
	if err != nil {
		return descriptor{}, err
	}
	var compressed bytes.Buffer
	zipper := gzip.NewWriter(&compressed)
	if _, err := zipper.Write(plain); err != nil {
		return descriptor{}, err
	}
	if err := zipper.Close(); err != nil {
		return descriptor{}, err
	}
	config := imageConfig{platform: on}
	config.Config.Entrypoint = []string{"/shunt"}
	config.Config.Labels = map[string]string{"org.opencontainers.image.version": version, "org.opencontainers.image.licenses": "Apache-2.0"}
	config.RootFS.Type, config.RootFS.DiffIDs = "layers", []string{digest(plain)}
	image := l.addBlob(manifestType, encode(manifest{
		SchemaVersion: 2, MediaType: manifestType,
		Config: new(l.addBlob(configType, encode(config))), Layers: []descriptor{l.addBlob(layerType, compressed.Bytes())},
	}))
	image.Platform = &on
	return image, nil
}

func pack(files []file) ([]byte, error) {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for _, f := range files {
		if err := w.WriteHeader(&tar.Header{Name: f.name, Mode: f.mode, Size: int64(len(f.data))}); err != nil {
			return nil, err
		}
		if _, err := w.Write(f.data); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return archive.Bytes(), err
}
