# A Debian package or the path of an image. On Debian 12 this one is Linux 6.1.
KERNEL ?= linux-image-cloud-amd64
# What test-uml runs unless TESTFLAGS is set: every program and feature, but no test of many connections.
UML_TESTS := EveryProgram|Steered$$|Proxied|Refusal|ProxyDown|FilterShuts|ManyKeys|DNSTickets$$|Setsockopt|Untied|TwoServices|Keepalive|LeaseRunsOut|CoveredPods|GrowthKeeps

.PHONY: test-kernel test-uml

test-kernel: ## Run the kernel tests on Debian's kernel, under QEMU
	@scripts/need qemu-system-x86_64:qemu-system-x86 cpio:cpio
	$(PLAIN) test/kernel/vm/boot.sh $(KERNEL) $(TESTFLAGS)

test-uml: ## Run some kernel tests on a kernel with no BTF, under user-mode Linux
	@scripts/need linux.uml:user-mode-linux cpio:cpio unshare:util-linux mount:mount
	$(PLAIN) SUDO=$(firstword $(SUDO)) test/kernel/vm/boot.sh uml $(or $(TESTFLAGS),'-test.run=$(UML_TESTS)')
