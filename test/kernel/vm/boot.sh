#!/bin/sh
# Usage: boot.sh KERNEL [TEST FLAG...]
# Runs the kernel tests in an emulated amd64 machine that has no network device.
# KERNEL is an image, or a Debian package, which is downloaded and unpacked but not installed.
set -eu
kernel=$1
shift
cache=$PWD/.cache/kernel
mkdir -p "$cache"
work=$(mktemp -d "$cache/run.XXXXXX")
trap 'rm -rf "$work"' EXIT

if [ ! -f "$kernel" ]; then
	# A metapackage names the current image.
	image=$(apt-cache depends "$kernel" | awk '$1 == "Depends:" && $2 ~ /^linux-image-/ { print $2; exit }')
	image=${image:-$kernel}
	kernel=$cache/$image
	if [ ! -f "$kernel" ]; then
		(cd "$work" && apt-get -qq download "$image")
		dpkg-deb --fsys-tarfile "$work"/*.deb | tar -xO --wildcards './boot/vmlinuz-*' >"$work/vmlinuz"
		mv "$work/vmlinuz" "$kernel"
	fi
fi

export CGO_ENABLED=0 GOOS=linux GOARCH=amd64
go build -ldflags '-s -w' -o "$work/init" ./test/kernel/vm
go test -c -ldflags '-s -w' -o "$work/kernel.test" ./test/kernel
(cd "$work" && printf 'init\nkernel.test\n' | cpio --quiet -o -H newc -R 0:0 >initramfs)

timeout --foreground 20m qemu-system-x86_64 -accel tcg -smp 2 -m 1024 -nodefaults -nic none -display none -no-reboot \
	-serial stdio -kernel "$kernel" -initrd "$work/initramfs" \
	-append "console=ttyS0 quiet panic=-1 oops=panic mitigations=off CI=1 -- -test.v -test.timeout=15m $*" </dev/null |
	tee "$work/log"

if grep -e '--- SKIP' -e 'no tests to run' "$work/log" || ! grep -q '^vm: passed' "$work/log"; then
	echo "The kernel tests did not all pass on $kernel." >&2
	exit 1
fi
