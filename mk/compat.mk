# The last release. All that it offered must keep working.
RELEASED := fd514c6
RELEASED_TREE := .cache/released-$(RELEASED)
APIDIFF_VERSION := v0.0.0-20261113113407-e3970619a1a4
APIDIFF := .cache/apidiff-$(APIDIFF_VERSION)/apidiff

.PHONY: test-compat

test-compat: $(RELEASED_TREE)/bin/shunt $(APIDIFF) ## Check that what the last release offered still works
	@scripts/need curl:curl
	$(PLAIN) go test $(AS_ROOT) -tags compat -vet=off -count=1 -v $(TESTFLAGS) ./test/compat \
		-released $(CURDIR)/$(RELEASED_TREE) -apidiff $(CURDIR)/$(APIDIFF)

# Its tests are left out, or "make fuzz" would find them.
$(RELEASED_TREE)/bin/shunt:
	@git cat-file -e '$(RELEASED)^{commit}' 2>/dev/null || { \
		echo 'The last release, commit $(RELEASED), is not here. Use a git clone, and in a shallow one run "git fetch --unshallow".' >&2; exit 1; }
	rm -rf $(RELEASED_TREE)
	mkdir -p $(RELEASED_TREE)
	git archive $(RELEASED) | tar -x -C $(RELEASED_TREE) --exclude='*_test.go'
	$(PLAIN) go -C $(RELEASED_TREE) build -buildvcs=false -ldflags '-s -w -X main.version=$(RELEASED)' -o bin/shunt ./cmd/shunt

$(APIDIFF):
	$(PLAIN) GOBIN=$(CURDIR)/$(@D) go install -ldflags=-s golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
