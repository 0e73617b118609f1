CONSUL_AGENT := $(CURDIR)/.cache/consul/agent

.PHONY: consul-tools test-consul

# The agent, the tests and lint all use PLAIN, so Consul compiles once.
consul-tools:
	$(PLAIN) go -C test/consul build -ldflags='-s -w' -o $(CONSUL_AGENT) ./agent

test-consul: consul-tools ## Test against a real Consul agent, and Consul's own libraries
	CONSUL_AGENT=$(CONSUL_AGENT) $(PLAIN) go -C test/consul test $(AS_ROOT) -vet=off -count=1 -timeout 10m ./...
