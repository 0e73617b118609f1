#!/bin/sh
# Usage: build.sh NFPM DIST VERSION ARCH...
# Packs each DIST/linux-ARCH/shunt as a tarball, a .deb and an .rpm, and writes DIST/SHA256SUMS.
set -eu
umask 022
nfpm=$(realpath "$1") dist=$(realpath "$2") described=$3
shift 3
here=$(dirname "$(realpath "$0")")
cd "$here/../.."

PACKAGE_VERSION=$("$here/version.sh" "$described" "$(git rev-list --count HEAD 2>/dev/null || true)")
: "${PACKAGE_MAINTAINER:=shunt maintainers <maintainers@shunt.invalid>}"
: "${SOURCE_DATE_EPOCH:=$(git log -1 --format=%ct 2>/dev/null || date +%s)}"
export PACKAGE_VERSION PACKAGE_MAINTAINER SOURCE_DATE_EPOCH

host=$(go env GOHOSTARCH)
case " $* " in
*" $host "*) shunt() { "$dist/linux-$host/shunt" "$@"; } ;;
*) shunt() { go run -ldflags "-X main.version=$described" ./cmd/shunt "$@"; } ;;
esac

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
cp -R "$here/scripts" "$stage/"
mkdir -p "$stage/common/completions"
install -m 644 LICENSE "$here/shunt.service" "$here/shunt.yaml" "$stage/common/"
install -m 755 "$here/shunt-generator" "$stage/common/"
for shell in bash fish zsh; do
	shunt completion $shell >"$stage/common/completions/shunt.$shell"
done
shunt man >"$stage/common/shunt.1"
gzip -9n "$stage/common/shunt.1"

rm -f "$dist"/shunt[-_]*.tar.gz "$dist"/shunt[-_]*.deb "$dist"/shunt[-_]*.rpm
for arch in "$@"; do
	name=shunt-$PACKAGE_VERSION-linux-$arch
	cp -R "$stage/common" "$stage/$name"
	install -m 755 "$dist/linux-$arch/shunt" "$stage/$name/"
	tar -C "$stage" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -czf "$dist/$name.tar.gz" "$name"
	for packager in deb rpm; do
		(cd "$stage/$name" && PACKAGE_ARCH=$arch "$nfpm" package --config "$here/nfpm.yaml" --packager $packager --target "$dist/")
	done
done
cd "$dist"
sha256sum shunt[-_]*.tar.gz shunt[-_]*.deb shunt[-_]*.rpm >SHA256SUMS
