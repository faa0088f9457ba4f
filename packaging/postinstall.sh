#!/bin/sh
# Runs after both the .deb and the .rpm are installed or upgraded.
set -e

if command -v systemd-sysusers >/dev/null; then
	systemd-sysusers udptund.conf
elif ! getent passwd udptund >/dev/null && command -v useradd >/dev/null; then
	useradd --system --user-group --home-dir / --shell /usr/sbin/nologin udptund
fi

# The script runs as root, who may be able to read a key that the service cannot.
service_accepts_config() {
	if [ "$(systemctl show --value --property User udptund.service)" = udptund ]; then
		udptund check --strict >/dev/null
	else
		udptund check >/dev/null
	fi
}

# The operator may be logged in through a tunnel. So a running daemon is restarted only if that loses
# nothing: systemd must hold its descriptors, and the new version must accept the file.
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	if systemctl --quiet is-active udptund.service; then
		stored=$(systemctl show --value --property NFileDescriptorStore udptund.service)
		if [ "${stored:-0}" -gt 0 ] && [ "$stored" -lt 16384 ] && service_accepts_config; then
			systemctl try-restart udptund.service || true
		else
			echo "udptund still runs the old version. Mend any error above, and use 'systemctl restart udptund' when it suits."
		fi
	fi
fi
