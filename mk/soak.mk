SOAK_TIME ?= 10m

.PHONY: soak

soak: ## Run mixed traffic and churn for SOAK_TIME, and check that nothing leaks
	go test $(AS_ROOT) -tags soak -count=1 -timeout 0 -v ./test/soak -time $(SOAK_TIME)
