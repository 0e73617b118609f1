#!/bin/sh
# Usage: version.sh DESCRIPTION [COMMITS]
# Turns the output of "git describe" into a version that dpkg and rpm both accept and put in order.
set -eu
case $1 in
v[0-9]*.* | [0-9]*.*) version=${1#v} ;;
*) version=0.0.0+${2:-0}.$1 ;; # There is no tag.
esac
echo "$version" | sed -E 's/-([0-9]+)-g/+\1.g/; s/-dirty$/+dirty/; s/^([0-9.]+)-/\1~/; s/[^A-Za-z0-9.+~]/./g'
