#!/bin/sh
# Unpacks Debian's influxd and collectd into .servers, without installing a service.
set -eu
cd "$(dirname "$0")/.."
[ ! -x .servers/usr/sbin/collectd ] || exit 0
debs=$(mktemp -d)
chmod a+rwx "$debs"
(cd "$debs" && apt-get download -qq influxdb collectd-core libmodbus5)
for deb in "$debs"/*.deb; do dpkg -x "$deb" .servers; done
rm -r "$debs"
