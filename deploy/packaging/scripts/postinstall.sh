#!/bin/sh
# Hands a running daemon over to the new binary. It starts and enables nothing.
# dpkg passes "configure" and any earlier version; rpm passes 1 to install and 2 to upgrade.
set -eu
case $1 in configure | [0-9]*) ;; *) exit 0 ;; esac
[ -z "${DPKG_ROOT:-}" ] || exit 0

main_pid() { systemctl show --property=MainPID --value shunt.service 2>/dev/null || true; }

old=$(main_pid)
[ -n "$old" ] || exit 0 # systemd is not running.
systemctl daemon-reload || true
if [ "$old" = 0 ] || ! systemctl is-active --quiet shunt.service; then
	case $1:${2:-} in configure: | 1:) echo "To start shunt: systemctl enable --now shunt" ;; esac
	exit 0
fi

# A restart would drop the proxy's connections.
if kill -USR2 "$old"; then
	for _ in $(seq 60); do
		case $(main_pid) in "$old" | 0 | "") sleep 0.5 ;; *) exit 0 ;; esac
	done
fi
echo "shunt: the new version has not taken over; see \"journalctl -u shunt\", then run \"systemctl restart shunt\"" >&2
