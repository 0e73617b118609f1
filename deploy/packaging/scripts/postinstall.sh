#!/bin/sh
# Hands a running daemon over to the new binary. It starts and enables nothing.
# dpkg passes "configure" and any earlier version; rpm passes 1 to install and 2 to upgrade.
set -eu
case $1 in configure | [0-9]*) ;; *) exit 0 ;; esac
[ -z "${DPKG_ROOT:-}" ] || exit 0

show() { systemctl show --property="$1" --value shunt.service 2>/dev/null || true; }

# A start that is under way may be of the old binary.
for _ in $(seq 450); do
	[ "$(show ActiveState)" = activating ] || break
	sleep 0.2
done
main=$(show MainPID)
[ -n "$main" ] || exit 0 # systemd is not running.
systemctl daemon-reload || true
if [ "$main" = 0 ] || ! systemctl is-active --quiet shunt.service; then
	case $1:${2:-} in configure: | 1:) echo "To start shunt: systemctl enable --now shunt" ;; esac
	exit 0
fi

# A restart would restart the units that require this one, and put the service in the hands of an untried binary.
before=$(show StatusText)
now=
if kill -USR2 "$main"; then
	for _ in $(seq 350); do
		sleep 0.2
		now=$(show StatusText)
		case $now in
		"$before" | Starting) now= ;;
		Steering*) exit 0 ;;
		*) break ;;
		esac
	done
fi
printf 'shunt: the new version has not taken over. %s\n' "$now" >&2
echo 'shunt: see "journalctl -u shunt", remove the cause, and install the package again' >&2
