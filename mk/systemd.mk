SYSTEMD_CACHE := .cache/systemd
HOST_ARCH := $(shell go env GOHOSTARCH)
# A package is built again only when one of these has changed.
PACKAGED = go.mod go.sum $(shell find bpf cmd config daemon deploy/packaging internal l7 loader maps -type f ! -name '*_test.go' ! -path '*/testdata/*')

.PHONY: test-systemd

test-systemd: $(addprefix $(SYSTEMD_CACHE)/,root.done current.deb next.deb released-$(RELEASED).deb) ## Test the .deb under a real systemd
	@scripts/need nsenter:util-linux
	$(PLAIN) go test $(AS_ROOT) -tags systemd -vet=off -count=1 -v -parallel 4 -timeout 15m $(TESTFLAGS) ./test/systemd \
		-cache $(CURDIR)/$(SYSTEMD_CACHE) -released $(RELEASED)

$(SYSTEMD_CACHE)/root.done: test/systemd/debian.sh
	$< $(SYSTEMD_CACHE)/root
	touch $@

$(SYSTEMD_CACHE)/current.deb: $(PACKAGED) | $(NFPM)
	$(MAKE) dist ARCHES=$(HOST_ARCH)
	install -D -m 644 dist/shunt_*_$(HOST_ARCH).deb $@

# pack-deb makes the target of the binary in its folder, with a tree's packaging and a version.
pack-deb = $(1)/deploy/packaging/build.sh $(NFPM) $(basename $@) $(2) $(HOST_ARCH) && mv $(basename $@)/*.deb $@ && rm -r $(basename $@)

# The working tree again, as an upgrade.
$(SYSTEMD_CACHE)/next.deb: $(PACKAGED) | $(NFPM)
	$(PLAIN) go build -ldflags '-s -w -X main.version=v9999.0.0' -o $(basename $@)/linux-$(HOST_ARCH)/shunt ./cmd/shunt
	$(call pack-deb,.,v9999.0.0)

# Its version sorts before that of any working tree.
$(SYSTEMD_CACHE)/released-$(RELEASED).deb: $(RELEASED_TREE)/bin/shunt | $(NFPM)
	install -D $< $(basename $@)/linux-$(HOST_ARCH)/shunt
	$(call pack-deb,$(RELEASED_TREE),v0.0.0-$(RELEASED))
