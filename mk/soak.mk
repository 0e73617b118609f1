SOAK_TIME ?= 10m

.PHONY: soak soak-churn soak-chaos

soak: soak-churn soak-chaos ## Run mixed traffic and churn, then random faults, each for SOAK_TIME

soak-churn:
	go test $(AS_ROOT) -tags soak -count=1 -timeout 0 -v ./test/soak -time $(SOAK_TIME)

soak-chaos:
	go test -race -count=1 -timeout 0 -v ./test/chaos -seed 0 -time $(SOAK_TIME)
