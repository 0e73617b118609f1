#!/bin/sh
# Stops the service and removes shunt's kernel state, unless this is an upgrade.
# For a removal, dpkg passes "remove" and rpm passes 0.
set -eu
case $1 in remove | 0) ;; *) exit 0 ;; esac
[ -z "${DPKG_ROOT:-}" ] || exit 0

systemctl disable shunt.service 2>/dev/null || true
# In a chroot, the kernel's state belongs to the host's shunt.
if systemd-detect-virt --quiet --chroot 2>/dev/null; then
	exit 0
fi
systemctl stop shunt.service 'shunt-gate@*' 2>/dev/null || true

# The second try is for a settings file that does not load. If both fail, the package
# stays: without its binary, nothing short of a reboot would stop the steering.
/usr/bin/shunt cleanup || SHUNT_SETTINGS=/dev/null SHUNT_BPFFS=/sys/fs/bpf/shunt /usr/bin/shunt cleanup || {
	echo "shunt: cannot remove the kernel state; make \"shunt cleanup\" succeed, then remove the package again" >&2
	exit 1
}
