NFPM_VERSION := v2.47.0
NFPM := .cache/nfpm-$(NFPM_VERSION)/nfpm

.PHONY: dist

dist: release-binaries $(NFPM) ## Write tarballs, .deb and .rpm packages and their checksums to dist/
	deploy/packaging/build.sh $(NFPM) dist $(VERSION) $(ARCHES)

$(NFPM):
	$(PLAIN) GOBIN=$(CURDIR)/$(@D) go install -ldflags=-s github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
