#!/bin/sh
# Usage: debian.sh FOLDER
# Unpacks a small system with systemd into a folder, from the packages that this machine's apt offers.
# It installs nothing and runs no package's scripts: systemd-resolved's would replace /etc/resolv.conf.
set -eu
umask 022
packages='systemd systemd-sysv systemd-resolved dbus apt dpkg base-files libc-bin bash dash coreutils diffutils findutils
	grep gzip sed tar mawk util-linux mount procps iproute2 curl python3'

if ! command -v apt-get >/dev/null; then
	echo "The systemd tests take their system from apt, so they need Debian or Ubuntu." >&2
	exit 1
fi
root=$(realpath -m "$1")
work=$root.partial
rm -rf "$root" "$work"
mkdir -p "$work/lists/partial" "$work/cache/archives/partial" "$work/root"
: >"$work/status"
# With this file, apt keeps its state here, and runs none of the machine's hooks.
cat >"$work/apt.conf" <<END
#clear APT::Update;
#clear DPkg;
Dir::State::lists "$work/lists";
Dir::State::status "$work/status";
Dir::State::extended_states "$work/extended_states";
Dir::Cache "$work/cache";
Dir::Log "$work";
APT::Sandbox::User "$(id -un)";
Debug::NoLocking "true";
END
echo "Downloading a system with systemd into $1"
apt-get -c "$work/apt.conf" -qq update
# shellcheck disable=SC2086 # A list of names.
apt-get -c "$work/apt.conf" -qq install --download-only --no-install-recommends $packages

cd "$work/root"
for merged in bin sbin lib lib64; do
	mkdir -p usr/$merged
	ln -s usr/$merged $merged
done
for package in "$work"/cache/archives/*.deb; do
	dpkg-deb --fsys-tarfile "$package" | tar -xp --keep-directory-symlink --exclude=./usr/share/doc --exclude=./usr/share/locale
done
ln -sf mawk usr/bin/awk
mkdir -p usr/local/bin var/lib/dpkg/info var/lib/dpkg/updates var/log/journal
: >var/lib/dpkg/status

# Nothing starts but the journal, the bus and the resolver, and nothing can that would set up the kernel or its devices.
units=usr/lib/systemd/system
rm -rf $units/*.wants etc/systemd/system/*.wants usr/lib/systemd/*-generators
mkdir -p etc/systemd/system $units/sysinit.target.wants $units/multi-user.target.wants
for unit in systemd-journald systemd-journal-flush systemd-resolved; do
	ln -s ../$unit.service $units/sysinit.target.wants/
done
ln -s ../dbus.service $units/multi-user.target.wants/
for unit in sysctl udevd modules-load networkd timesyncd binfmt tmpfiles-setup tmpfiles-setup-dev logind remount-fs; do
	ln -s /dev/null etc/systemd/system/systemd-$unit.service
done
ln -s /dev/null etc/systemd/system/systemd-journald-audit.socket
printf '[Journal]\nStorage=persistent\nReadKMsg=no\nAudit=no\nRateLimitBurst=0\n' >etc/systemd/journald.conf
printf 'passwd: files\ngroup: files\nhosts: files dns\n' >etc/nsswitch.conf
printf '127.0.0.1 localhost machine\n::1 localhost\n' >etc/hosts
ln -sf ../run/systemd/resolve/stub-resolv.conf etc/resolv.conf

mv "$work/root" "$root"
rm -rf "$work"
