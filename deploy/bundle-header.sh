#!/bin/sh
[ "$(tail -n +3 "$0" | sha256sum)" = "@SHA256@  -" ] || { echo "$0: this bundle is cut off or damaged; copy it again. Nothing was changed" >&2; exit 2; }
# Installs or upgrades heatclamp without the internet: sudo sh THIS_FILE [--guide[=ADDRESS] | --no-guide]
#
# A tar archive follows this script. It holds the wheels and deploy/install.sh, which gets the options and does the work.
# The checksum comes first and covers all that follows it, so that no damaged line is ever run.
set -eu
temporary=${TMPDIR:-/var/tmp}  # a small box keeps /tmp in memory
cannot_unpack() {
    echo "$0: cannot unpack into $temporary; make room there, or name another folder in TMPDIR. Nothing was changed" >&2
    exit 1
}
unpacked=$(mktemp -d "$temporary/heatclamp-XXXXXX" 2>/dev/null) || cannot_unpack
trap 'rm -rf "$unpacked"' EXIT
trap 'exit 1' HUP INT TERM
tail -n +@ARCHIVE_LINE@ "$0" | tar -xpf - --no-same-owner -C "$unpacked" 2>/dev/null || cannot_unpack
sh "$unpacked/deploy/install.sh" "$@"
exit
