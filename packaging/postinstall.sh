#!/bin/sh
# Runs after both the .deb and the .rpm are installed or upgraded.
set -e

if command -v systemd-sysusers >/dev/null; then
	systemd-sysusers udptund.conf
elif ! getent passwd udptund >/dev/null && command -v useradd >/dev/null; then
	useradd --system --user-group --home-dir / --shell /usr/sbin/nologin udptund
fi

# A running daemon is not restarted: the operator may be logged in through its tunnels.
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	if systemctl --quiet is-active udptund.service; then
		echo "udptund still runs the old version; use 'systemctl restart udptund' when it suits."
	fi
fi
