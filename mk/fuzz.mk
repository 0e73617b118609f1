FUZZTIME ?= 1m
FUZZ ?= Fuzz
FUZZFLAGS ?= -fuzzminimizetime 100x
H2SPEC := $(CURDIR)/.cache/h2spec/h2spec

.PHONY: fuzz test-h2spec

fuzz: ## Run each fuzz target whose name starts with FUZZ, for FUZZTIME
	@set -e; grep -rHoE --include='*_test.go' '^func $(FUZZ)\w*\(f ' . | sed -E 's|/[^/]*:func | |; s|\(f $$||' | sort | \
	while read -r package target; do \
		echo "fuzz $$package $$target"; \
		go -C $$package test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $(FUZZFLAGS) .; \
	done

$(H2SPEC): test/h2spec/go.mod
	$(PLAIN) go -C test/h2spec build -o $(@D)/ tool

test-h2spec: $(H2SPEC) ## Run the HTTP/2 conformance suite against the proxy
	$(PLAIN) go test -tags h2spec -count=1 -v -run '^TestH2spec$$' ./l7 -h2spec $(H2SPEC)
