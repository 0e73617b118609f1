.PHONY: bench

bench: build ## Compare with direct connections, netfilter, HAProxy and nginx
	@scripts/need haproxy:haproxy nginx:nginx-light nft:nftables iptables-restore:iptables taskset:util-linux
	CGO_ENABLED=0 go build -o bin/bench ./test/bench
	$(SUDO) env PATH="$$PATH:/usr/sbin:/sbin" bin/bench -shunt bin/shunt $(BENCH_FLAGS)
