#!/bin/sh
# Starts the current release, or says why it cannot start. The installer puts this at /opt/heatclamp/bin/heatclamp.
# It is a shell script, since it must work when Python does not. It lies outside the releases, so it serves old ones too.
launcher=$(readlink -f "$0")
release=${launcher%/bin/*}/current

version=$("$release/bin/python" -I -S -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null)
# A probe that was killed, as for lack of memory, proves nothing, and must not stop the service for good.
if [ $? -gt 128 ] || { [ -n "$version" ] && [ -d "$release/lib/python$version" ]; }; then
    exec "$release/bin/heatclamp" "$@"
fi

set -- "$release"/lib/python3.*
if [ ! -d "$1" ]; then
    cause="there is no release at $release"
elif [ -n "$version" ]; then
    cause="it was installed for Python ${1##*/python}, which the system has replaced with Python $version"
else
    cause="it was installed for Python ${1##*/python}, which is gone or no longer runs"
fi
installer="sudo $release/deploy/install.sh"
[ -e "$release/deploy/install.sh" ] || installer="sudo deploy/install.sh in the checkout, or the bundle"
echo "heatclamp cannot start: $cause. Settings and data are unharmed. Run the installer again: $installer" >&2
exit 78  # EX_CONFIG, after which the units do not restart
