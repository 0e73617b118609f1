VERSION := $(or $(VERSION),$(shell git describe --tags --always --dirty 2>/dev/null || echo devel))
SUDO := $(if $(filter 0,$(shell id -u)),,sudo -E env PATH="$(PATH)")
AS_ROOT := $(if $(SUDO),-exec '$(SUDO)')
LINT_VERSION := v2.15.0
LINT := .cache/golangci-lint-$(LINT_VERSION)/golangci-lint
# The tests that "make test" leaves out are linted too.
LINT_TAGS := canary,compat,h2spec,identity,soak,systemd,ui
# All that runs without the race detector is compiled one way, and so only once.
PLAIN := env CGO_ENABLED=0 GOFLAGS="$(shell go env GOFLAGS) -trimpath"
# Tools that run briefly compile much faster with no optimisation and no debug information.
QUICKLY := -gcflags=all='-N -l -dwarf=false'
# These start first, and a package more than there are cores runs at once, since they wait much.
SLOWEST := ./test/e2e ./test/kernel
MODULES := $(patsubst %/go.mod,%,$(wildcard ./go.mod test/*/go.mod deploy/*/go.mod))

.PHONY: help build demo test lint generate clean
.DEFAULT_GOAL := help

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-15s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build bin/shunt
	$(PLAIN) go build -ldflags '-X main.version=$(VERSION)' -o bin/shunt ./cmd/shunt

demo: build ## Steer real traffic in a throwaway network namespace
	$(SUDO) bin/shunt demo

test: ## Run the tests, the privileged ones too, with the race detector
	@scripts/need gcc:gcc /usr/include/stdlib.h:libc6-dev curl:curl python3:python3 groff:groff-base \
		unshare:util-linux setpriv:util-linux prlimit:util-linux mount:mount getent:libc-bin
	go test $(AS_ROOT) -race -vet=off -timeout 15m -p $$(($$(nproc) + 1)) $(SLOWEST) $$(go list ./... | grep -v '^shunt/config')
	$(PLAIN) go test -vet=off ./config/... # It starts no goroutine, and the race detector slows it tenfold.
	$(PLAIN) go test -run 'NoAllocations|OnlyTLSAllocates|SmallStack' ./l7

lint: $(LINT) ## Run golangci-lint and go vet on every module
	@set -e; for module in $(MODULES); do \
		echo "lint $$module"; (cd $$module && $(PLAIN) go vet -tags $(LINT_TAGS) ./... && $(PLAIN) $(CURDIR)/$(LINT) run --build-tags $(LINT_TAGS) ./...); \
	done

$(LINT):
	CGO_ENABLED=0 GOBIN=$(CURDIR)/$(@D) go install $(QUICKLY) -ldflags=-s github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

generate: ## Rebuild the eBPF objects and the other generated files
	@scripts/need clang-14:clang-14 llvm-strip-14:llvm-14 /usr/include/bpf/bpf_helpers.h:libbpf-dev
	$(PLAIN) go generate ./...

clean: ## Remove what the build wrote
	rm -rf bin dist .cache

-include mk/*.mk
