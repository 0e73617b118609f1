#!/bin/sh
# Makes systemd forget the unit, unless this is an upgrade. Rules and logs stay.
set -eu
case $1 in remove | purge | 0) ;; *) exit 0 ;; esac
[ -n "${DPKG_ROOT:-}" ] || systemctl daemon-reload 2>/dev/null || true
