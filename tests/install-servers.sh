#!/usr/bin/env bash
# Installs the servers and programs that the tests use, from Debian's packages. `make servers` calls it.
set -euo pipefail
cd "$(dirname "$0")/.."
export DEBIAN_FRONTEND=noninteractive

sudo=$([ "$(id -u)" = 0 ] || echo sudo)
$sudo apt-get update -qq
$sudo apt-get install -y -qq --no-install-recommends git libzstd1 chromium libreoffice-calc-nogui libcjson1 libdlt2 \
    libwrap0 mbpoll mosquitto-clients openssl poppler-utils systemd >/dev/null

# Unpacked, not installed, so that no service starts. The tests run them on loopback.
debs=$(mktemp -d)
chmod a+rwx "$debs"
(cd "$debs" && apt-get download -qq influxdb mosquitto victoria-metrics)
for deb in "$debs"/*.deb; do dpkg -x "$deb" .servers; done
rm -r "$debs"
