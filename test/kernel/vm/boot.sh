#!/bin/sh
# Usage: boot.sh KERNEL [TEST FLAG...]
# Runs the kernel tests and "shunt doctor" in an amd64 machine that has no network device.
# KERNEL is "uml" for the installed user-mode Linux. For QEMU it is an image, or a Debian
# package, which is downloaded and unpacked but not installed.
set -eu
umask 022 # The modes go into the machine.
kernel=$1
shift
cache=$PWD/.cache/kernel
mkdir -p "$cache"
work=$(mktemp -d "$cache/run.XXXXXX")
trap 'rm -rf "$work"' EXIT

if [ "$kernel" != uml ] && [ ! -f "$kernel" ]; then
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

root=$work/root
mkdir -p "$root/modules"
export CGO_ENABLED=0 GOOS=linux GOARCH=amd64
go build -ldflags '-s -w' -o "$root/init" ./test/kernel/vm
go build -ldflags '-s -w' -o "$root/shunt" ./cmd/shunt
go test -c -ldflags '-s -w' -o "$root/kernel.test" ./test/kernel
if [ "$kernel" = uml ]; then
	# IPv6 is a module there. They are loaded in the order of their names.
	cp /usr/lib/uml/modules/*/kernel/lib/crc-ccitt.ko /usr/lib/uml/modules/*/kernel/net/ipv6/ipv6.ko "$root/modules"
fi
(cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs"

arguments="quiet panic=-1 oops=panic CI=1 -- -test.v -test.timeout=15m $*"
if [ "$kernel" = uml ]; then
	set -- linux.uml
	# It cannot keep the registers of a processor with AMX. NO_XSAVE=1 takes the way round that on any other.
	if [ -n "${NO_XSAVE:-}" ] || grep -qw amx_tile /proc/cpuinfo; then
		go build -o "$work/noxsave" ./test/kernel/vm/internal/noxsave
		set -- "$work/noxsave" linux.uml GODEBUG=cpu.all=off
	fi
	# It is a tree of this machine's processes, so it gets namespaces of its own, and its memory a tmpfs.
	# shellcheck disable=SC2086 # Lists of words.
	timeout --foreground 20m ${SUDO:-} unshare --net --ipc --uts --mount --pid --kill-child --mount-proc \
		sh -c 'mount -t tmpfs uml /dev/shm && TMPDIR=/dev/shm setsid -w "$@"' uml "$@" \
		mem=1G uml_dir=/dev/shm con=null con0=null,fd:1 initrd="$work/initramfs" $arguments
else
	timeout --foreground 20m qemu-system-x86_64 -accel tcg -smp 2 -m 1024 -nodefaults -nic none -display none -no-reboot \
		-serial stdio -kernel "$kernel" -initrd "$work/initramfs" -append "console=ttyS0 mitigations=off $arguments"
fi </dev/null | tee "$work/log"

if grep -e '--- SKIP' -e 'no tests to run' "$work/log" || ! grep -q '^vm: passed' "$work/log"; then
	echo "The kernel tests did not all pass on $kernel." >&2
	exit 1
fi
