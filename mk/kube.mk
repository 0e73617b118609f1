KUBE_TOOLS := $(CURDIR)/.cache/kube
KUBE_VERSION = $(shell go -C test/kube list -m -f '{{.Version}}' k8s.io/kubernetes)
# One set of flags for all the tools, so that the packages they share are compiled once.
# Only the standard library is optimised: that is quickly done, and it is where they spend their time.
KUBE_FLAGS = $(QUICKLY) -gcflags=std=-dwarf=false -ldflags='-s -w -X k8s.io/component-base/version.gitVersion=$(KUBE_VERSION)'
KUBE_BUILD = CGO_ENABLED=0 go -C test/kube build $(KUBE_FLAGS) -tags coredns,nri_no_wasm,no_btrfs,no_devmapper,no_zfs,no_tracing -o $(KUBE_TOOLS)/
CLUSTER = $(SUDO) $(KUBE_TOOLS)/cluster
ARCHES ?= amd64 arm64
HELM_TEMPLATE = $(KUBE_TOOLS)/helm template shunt deploy/chart --namespace shunt-system

.PHONY: image test-kube test-gateway-api conformance-tools demo-kube demo-kube-down manifests kube-tools kube-cluster release-binaries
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
	{ head -n 1 deploy/kubernetes/header.txt; $(HELM_TEMPLATE) --set gke.resourceQuota=true --show-only templates/gke.yaml; } > deploy/kubernetes/gke.yaml
	{ head -n 1 deploy/kubernetes/header.txt; $(HELM_TEMPLATE) --set openshift.scc=true --show-only templates/openshift.yaml; } > deploy/kubernetes/openshift.yaml

kube-tools:
	@[ -e $(KUBE_TOOLS)/kubelet ] || echo "Building Kubernetes, containerd and Helm from source. The first time, this takes about 10 minutes on two cores."
	$(KUBE_BUILD) tool ./internal/cmd/coredns
	go -C test/kube mod download istio.io/api sigs.k8s.io/gateway-api
	install -m 644 "$$(go -C test/kube list -m -f '{{.Dir}}' istio.io/api)/kubernetes/customresourcedefinitions.gen.yaml" $(KUBE_TOOLS)/istio-crds.yaml
	cp -rT --no-preserve=mode "$$(go -C test/kube list -m -f '{{.Dir}}' sigs.k8s.io/gateway-api)/config/crd" $(KUBE_TOOLS)/gateway-api

kube-cluster: kube-tools
	@scripts/need runc:runc nft:nftables nsenter:util-linux mount:mount ldd:libc-bin busybox:busybox-static \
		/usr/lib/cni/bridge:containernetworking-plugins
	$(PLAIN) go -C test/kube build -o $(KUBE_TOOLS)/ ./internal/cmd/...

test-kube test-gateway-api demo-kube: ARCHES = $(shell go env GOARCH)

# KUBE_CLUSTER names a cluster that is up, to use in place of a new one.
IN_CLUSTER = $(CLUSTER) $(if $(KUBE_CLUSTER),enter $(KUBE_CLUSTER),run)

test-kube: image kube-cluster ## Test the chart and the image on a real cluster of two nodes
	$(PLAIN) go -C test/kube test -vet=off ./internal/crdfields
	$(PLAIN) go -C test/kube test -exec '$(IN_CLUSTER)' -v -count=1 -vet=off -parallel 4 -timeout 30m $(TESTFLAGS)

conformance-tools: kube-tools
	CGO_ENABLED=0 go -C test/kube test -c -vet=off $(KUBE_FLAGS) -o $(KUBE_TOOLS)/conformance/suite sigs.k8s.io/gateway-api/conformance
	CGO_ENABLED=0 go -C test/kube build $(KUBE_FLAGS) -tags coredns,conformance -o $(KUBE_TOOLS)/conformance/ \
		./internal/cmd/coredns ./conformance/meshecho sigs.k8s.io/gateway-api/conformance/echo-basic
	$(PLAIN) go -C test/kube build -o $(KUBE_TOOLS)/conformance/ ./conformance

test-gateway-api: image kube-cluster conformance-tools ## Run Gateway API's conformance suite on that cluster, and write dist/gateway-api-report.yaml
	: > dist/gateway-api-report.yaml # Made by the suite, only root could read it.
	$(IN_CLUSTER) $(KUBE_TOOLS)/conformance/conformance $(CURDIR) --version=$(VERSION) --report-output=$(CURDIR)/dist/gateway-api-report.yaml $(TESTFLAGS)

demo-kube: image kube-cluster ## Start that cluster with a sample application, and leave it up
	@test/kube/demo/up.sh $(CURDIR)/.cache/demo-kube $(CLUSTER)

demo-kube-down: ## Take the demo's cluster down
	@[ ! -e $(KUBE_TOOLS)/cluster ] || $(CLUSTER) down demo
	rm -rf .cache/demo-kube
