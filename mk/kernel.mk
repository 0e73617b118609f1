# A Debian package or the path of an image. On Debian 12 this one is Linux 6.1.
KERNEL ?= linux-image-cloud-amd64

.PHONY: test-kernel

test-kernel: ## Run the kernel tests on Debian's kernel, under QEMU
	@scripts/need qemu-system-x86_64:qemu-system-x86 cpio:cpio
	test/kernel/vm/boot.sh $(KERNEL) $(TESTFLAGS)
