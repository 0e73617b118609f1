package cluster

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	oci "github.com/opencontainers/image-spec/specs-go/v1"
)

const (
	// Registry begins the names of the images. In truth the nodes ask the cluster's own for any image.
	Registry = "registry.test"
	// AppImage has package app's program, and busybox in /bin.
	AppImage = Registry + "/app:1"

	pauseImage = Registry + "/pause:1"
	dnsImage   = Registry + "/coredns:1"

	registryAddress = controlAddress + ":5000"
	registryDir     = Dir + "/registry"
)

// BusyBoxFiles returns those of an image that has its applets in /bin, for PushFiles.
func BusyBoxFiles() (map[string]string, error) {
	busybox, err := exec.LookPath("busybox")
	if err != nil {
		return nil, err
	}
	applets, err := output("", busybox, "--list")
	files := map[string]string{}
	for applet := range strings.FieldsSeq(applets) {
		files["/bin/"+applet] = busybox
	}
	AddLibraries(files, busybox)
	return files, err
}

// AddLibraries adds those that one of the machine's programs needs to an image's files.
func AddLibraries(files map[string]string, program string) {
	libraries, _ := output("", "ldd", program) // It fails for a static one.
	for word := range strings.FieldsSeq(libraries) {
		if strings.HasPrefix(word, "/") {
			files[word] = word
		}
	}
}

func pushOwnImages() error {
	files, err := BusyBoxFiles()
	if err != nil {
		return err
	}
	err = PushFiles(pauseImage, files, "/bin/sleep", "inf")
	files["/app"] = Tools + "/app"
	return errors.Join(err, PushFiles(AppImage, files, "/app"),
		PushFiles(dnsImage, map[string]string{"/coredns": Tools + "/coredns"}, "/coredns"))
}

// PushFiles serves an image with an entry point. Its files map paths in the image to the machine's.
func PushFiles(image string, files map[string]string, entrypoint ...string) error {
	archive, err := pack(files)
	if err != nil {
		return err
	}
	layer, layerErr := pushBlob(oci.MediaTypeImageLayer, archive)
	config, configErr := pushJSON(oci.MediaTypeImageConfig, oci.Image{
		Platform: oci.Platform{OS: "linux", Architecture: runtime.GOARCH},
		Config:   oci.ImageConfig{Entrypoint: entrypoint, Env: []string{"PATH=/bin"}},
		RootFS:   oci.RootFS{Type: "layers", DiffIDs: []digest.Digest{layer.Digest}},
	})
	manifest, err := pushJSON(oci.MediaTypeImageManifest, oci.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: oci.MediaTypeImageManifest, Config: config, Layers: []oci.Descriptor{layer},
	})
	return errors.Join(layerErr, configErr, err, tag(image, manifest.Digest))
}

// pack makes a layer. A file that is named twice is stored once.
func pack(files map[string]string) ([]byte, error) {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	stored := map[string]string{}
	for _, path := range slices.Sorted(maps.Keys(files)) {
		header, source := &tar.Header{Name: strings.TrimPrefix(path, "/"), Mode: 0o755}, files[path]
		var data []byte
		var err error
		if first, ok := stored[source]; ok {
			header.Typeflag, header.Linkname = tar.TypeLink, first
		} else {
			data, err = os.ReadFile(source)
			header.Size, stored[source] = int64(len(data)), header.Name
		}
		if err := errors.Join(err, w.WriteHeader(header)); err != nil {
			return nil, err
		}
		if _, err := w.Write(data); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return archive.Bytes(), err
}

// PushArchive serves the first image of an OCI archive, unchanged.
func PushArchive(image, path string) error {
	text, err := output("", "tar", "-xOf", path, oci.ImageIndexFile)
	if err != nil {
		return err
	}
	var index oci.Index
	if err := json.Unmarshal([]byte(text), &index); err != nil || len(index.Manifests) == 0 {
		return errors.Join(fmt.Errorf("%s lists no image", path), err)
	}
	_, err = output("", "tar", "-xf", path, "-C", registryDir, "--skip-old-files", oci.ImageBlobsDir)
	return errors.Join(err, tag(image, index.Manifests[0].Digest))
}

func pushJSON[T oci.Image | oci.Manifest](mediaType string, value T) (oci.Descriptor, error) {
	data, err := json.Marshal(value)
	if err != nil {
		return oci.Descriptor{}, err
	}
	return pushBlob(mediaType, data)
}

func pushBlob(mediaType string, data []byte) (oci.Descriptor, error) {
	d := oci.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(data), Size: int64(len(data))}
	return d, writeFile(blobPath(d.Digest), string(data), 0o644)
}

func blobPath(d digest.Digest) string { return registryDir + "/blobs/sha256/" + d.Encoded() }

// tag leaves out the registry's name, as a pull does.
func tag(image string, d digest.Digest) error {
	_, name, _ := strings.Cut(image, "/")
	return writeFile(registryDir+"/tags/"+name, d.String(), 0o644)
}

// ServeRegistry answers the pulls of the nodes.
func ServeRegistry() error {
	return http.ListenAndServe(registryAddress, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := strings.TrimPrefix(r.URL.Path, "/v2/")
		repository, reference, isManifest := strings.Cut(path, "/manifests/")
		if !isManifest {
			_, reference, _ = strings.Cut(path, "/blobs/")
		} else if tagged, err := os.ReadFile(registryDir + "/tags/" + repository + ":" + reference); err == nil {
			reference = string(tagged)
		}
		d, err := digest.Parse(reference)
		if err != nil {
			http.NotFound(w, r)
			return
		}
		if isManifest {
			var manifest oci.Manifest
			if text, err := os.ReadFile(blobPath(d)); err == nil && json.Unmarshal(text, &manifest) == nil {
				w.Header().Set("Content-Type", manifest.MediaType)
			}
		}
		w.Header().Set("Docker-Content-Digest", d.String())
		http.ServeFile(w, r, blobPath(d))
	}))
}
