KUBE_TOOLS := $(CURDIR)/.cache/kube
KUBE_VERSION = $(shell go -C test/kube list -m -f '{{.Version}}' k8s.io/kubernetes)
KUBE_BUILD = CGO_ENABLED=0 go -C test/kube build $(QUICKLY) -ldflags='-s -w -X k8s.io/component-base/version.gitVersion=$(KUBE_VERSION)' -o $(KUBE_TOOLS)/
ARCHES ?= amd64 arm64
HELM_TEMPLATE = $(KUBE_TOOLS)/helm template shunt deploy/chart --namespace shunt-system

.PHONY: image test-kube manifests kube-tools release-binaries
generate: manifests

release-binaries:
	@set -e; for arch in $(ARCHES); do \
		echo "build dist/linux-$$arch/shunt"; \
		CGO_ENABLED=0 GOARCH=$$arch go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o dist/linux-$$arch/shunt ./cmd/shunt; \
	done

image: release-binaries ## Write dist/shunt.oci.tar, for amd64 and arm64
	$(PLAIN) go run ./deploy/image -o dist/shunt.oci.tar -version $(VERSION) $(foreach arch,$(ARCHES),$(arch)=dist/linux-$(arch)/shunt)

manifests:
	$(KUBE_BUILD) helm.sh/helm/v4/cmd/helm
	{ cat deploy/kubernetes/header.txt; $(HELM_TEMPLATE); } > deploy/kubernetes/shunt.yaml
	{ head -n 1 deploy/kubernetes/header.txt; $(HELM_TEMPLATE) --set uninstall=true --show-only templates/daemonset.yaml; } > deploy/kubernetes/uninstall.yaml

kube-tools:
	$(KUBE_BUILD) tool
	go -C test/kube mod download istio.io/api
	install -m 644 "$$(go -C test/kube list -m -f '{{.Dir}}' istio.io/api)/kubernetes/customresourcedefinitions.gen.yaml" $(KUBE_TOOLS)/istio-crds.yaml

test-kube: ARCHES = $(shell go env GOARCH)
test-kube: image kube-tools ## Test the chart and the image against a real API server
	@scripts/need runc:runc
	$(PLAIN) go -C test/kube test $(AS_ROOT) -tags nri_no_wasm -v -count=1 -timeout 10m ./...
