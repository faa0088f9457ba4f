#!/bin/sh
# dpkg says "remove" and rpm "0" when the package goes; anything else is an upgrade.
set -e

case "$1" in
remove | 0)
	if [ -d /run/systemd/system ]; then
		systemctl disable --now udptund.service || true
	fi
	;;
esac
