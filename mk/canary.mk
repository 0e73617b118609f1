CANARY_TOOLS := $(CURDIR)/.cache/canary
FLAGGER := github.com/fluxcd/flagger
FLAGGER_VERSION := v1.36.1

.PHONY: test-canary

test-canary: ARCHES = $(shell go env GOARCH)
test-canary: image kube-cluster $(CANARY_TOOLS)/flagger $(CANARY_TOOLS)/prometheus ## Run canaries with Flagger, and check queries against Prometheus
	$(PLAIN) go -C test/kube test -tags canary -exec '$(CLUSTER) $(if $(KUBE_CLUSTER),enter $(KUBE_CLUSTER),run)' -v -count=1 -vet=off -timeout 30m -run '^TestWithPrometheus' $(TESTFLAGS)

$(CANARY_TOOLS)/flagger:
	@echo "Building Flagger from source. This takes about 3 minutes."
	mkdir -p $(@D) && rm -rf $@-chart
	cp -r --no-preserve=mode "$$(go -C / mod download -json $(FLAGGER)@$(FLAGGER_VERSION) | sed -n 's/.*"Dir": "\(.*\)",/\1/p')/charts/flagger" $@-chart
	CGO_ENABLED=0 GOBIN=$(@D) go install $(QUICKLY) -gcflags=std=-dwarf=false -ldflags='-s -w' $(FLAGGER)/cmd/flagger@$(FLAGGER_VERSION)

# The package is only unpacked, since installing it would start a server.
$(CANARY_TOOLS)/prometheus:
	@scripts/need dpkg-deb:dpkg
	mkdir -p $(@D) && cd $(@D) && { apt-get download prometheus || { $(SUDO) apt-get update -qq && apt-get download prometheus; }; }
	cd $(@D) && dpkg-deb --fsys-tarfile prometheus_*.deb | tar -xm --strip-components=3 ./usr/bin && rm prometheus_*.deb
