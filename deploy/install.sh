#!/bin/sh
# Installs or upgrades heatclamp as a systemd service, from a checkout or a bundle. Run it as root, as often as you like:
# it never changes a site file, a token or what is stored. Run it again after moving state_dir, and after an upgrade of
# the system has replaced Python. For that, each release keeps a copy: /opt/heatclamp/current/deploy/install.sh.
#
#   --guide[=ADDRESS]  keep the guide for a phone open for good, by default on all of the box's addresses
#   --no-guide         turn that off again; without either option it stays as it is
#
# PYTHON names the interpreter. DESTDIR installs under another root, and then leaves users and systemd alone.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd -P)
root=${DESTDIR:-} python=${PYTHON:-python3}
opt=$root/opt/heatclamp etc=$root/etc/heatclamp state=$root/var/lib/heatclamp
units=$root/etc/systemd/system
guide_drop_ins=$units/heatclamp-guide.service.d
refuse() { echo "install.sh: $1" >&2; exit 2; }

guide_address=$(sed -n 's/^Environment=GUIDE_LISTEN=//p' "$guide_drop_ins/listen.conf" 2>/dev/null || true)
for option; do
    case $option in
        --guide) guide_address=${guide_address:-0.0.0.0} ;;
        --guide=?*) guide_address=${option#*=} ;;
        --no-guide) guide_address= ;;
        *) refuse "there is no option $option; give --guide, --guide=ADDRESS or --no-guide" ;;
    esac
done
case $guide_address in
    *[!]A-Za-z0-9.:[-]*) refuse "--guide: write an address, as in --guide=10.42.0.1" ;;
esac

[ -n "$root" ] || [ "$(id -u)" = 0 ] || refuse "run it as root"
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    refuse "it needs Python 3.11 or later; install that, or name one in PYTHON"
"$python" -c 'import sys; sys.exit(sys.maxsize < 2**32)' ||
    refuse "it needs a 64-bit system, since some libraries have no 32-bit build"
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
"$python" -c 'import ensurepip, venv' 2>/dev/null ||
    refuse "Python $version lacks venv; on Debian, install the package python$version-venv"

is_bundle=false
if [ -e "$source/bundle.conf" ]; then
    is_bundle=true
    . "$source/bundle.conf"
    cpu=$("$python" -c 'import platform; print(platform.machine())')
    glibc=$("$python" -c 'import platform; name, version = platform.libc_ver(); print(version if name == "glibc" else "")')
    remedy="make bundle BOX_CPU=$cpu BOX_PYTHON=$version"
    [ -n "$glibc" ] || refuse "a bundle needs glibc, which this box does not have; install from a checkout"
    [ "$cpu" = "$bundle_cpu" ] ||
        refuse "this bundle is for $bundle_cpu, and this box is $cpu; build one with: $remedy"
    case " $bundle_pythons " in
        *" $version "*) ;;
        *) refuse "this bundle is for Python $(echo "$bundle_pythons" | sed 's/ / or /g'), and $python is $version;\
 name another in PYTHON, or build a bundle with: $remedy" ;;
    esac
    printf '%s\n' "$bundle_glibc" "$glibc" | sort --version-sort --check=quiet ||
        refuse "this bundle needs glibc $bundle_glibc, and this box has $glibc;\
 upgrade the system, or build one with: $remedy BOX_GLIBC=$glibc"
fi

# An upgrade of the system points python3 at a newer version. By the name python3.N, the release goes on while that stays.
python=$("$python" -c '
import os, sys
base = sys._base_executable
versioned = os.path.join(os.path.dirname(base), "python%d.%d" % sys.version_info[:2])
print(versioned if os.path.exists(versioned) and os.path.samefile(versioned, base) else os.path.realpath(base))')
umask 022
mkdir -p "$opt" "$etc" "$units" "$root/usr/local/bin"

# The new release goes beside the running one, which stays in force if anything fails.
release=$(mktemp -d "$opt/release-$(date -u +%Y%m%d)-XXXX")
trap 'rm -rf "$release"' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$release"
"$python" -m venv "$release"
pip() {
    "$release/bin/pip" --quiet --disable-pip-version-check "$@" && return
    remedy="A box without the internet needs a bundle; see docs/install.md"
    ! $is_bundle || remedy="Check that the disk has room, and run the bundle's own file again"
    echo "install.sh: pip has failed, for the cause above, and nothing was changed. $remedy" >&2
    exit 1
}

# The release keeps the installer and its wheels, so that it can be installed again without the checkout or the bundle.
install -D -m 755 -t "$release/deploy" "$source"/deploy/*.sh
install -m 644 -t "$release/deploy" "$source"/deploy/*.service "$source"/deploy/*.rules
install -m 644 "$source/constraints.txt" "$release"
if [ -e "$source/pyproject.toml" ]; then
    # pip builds in place, so it gets a copy: the checkout may be read-only, or somebody else's.
    mkdir "$release/source"
    (cd "$source" && cp -r analysis cli commissioning common config daemon devices models simulators storage ui \
        pyproject.toml README.md LICENSE "$release/source")
    pip wheel --no-deps -w "$release/wheels" "$release/source"
    rm -r "$release/source"
else
    cp -rl "$source/wheels" "$release" 2>/dev/null || cp -r "$source/wheels" "$release"  # links take no room
fi
if $is_bundle; then
    cp "$source/bundle.conf" "$release"
    # As variables, so that they hold for fit-processor.sh too. As a URL, since pip would split a path at its spaces.
    wheels_url=$("$python" -c 'import pathlib, sys; print(pathlib.Path(sys.argv[1]).resolve().as_uri())' "$release/wheels")
    export PIP_CONFIG_FILE=/dev/null PIP_NO_INDEX=1 PIP_FIND_LINKS="$wheels_url"
fi
pip install -c "$release/constraints.txt" "$release"/wheels/heatclamp-*.whl
"$release/deploy/fit-processor.sh" "$release/bin/python"

is_new=false
if [ ! -e "$etc/site.toml" ]; then
    is_new=true
    "$release/bin/heatclamp" init --state-dir "$state" -o "$etc/site.toml" >/dev/null
fi
if ! "$release/bin/heatclamp" status -c "$etc/site.toml" >/dev/null; then
    echo "install.sh: the new release cannot read the site file or the store; nothing was changed" >&2
    exit 1
fi
ask() {
    "$release/bin/python" -P -c "
from heatclamp import config
from heatclamp.common import systemd
from heatclamp.storage import store
site = config.load_site('$etc/site.toml')
folder = site.state_dir
${2:-}
print($1, end='')"
}
lack=$(ask "store.upgrade_space_shortage(folder) or ''")
if [ -n "$lack" ]; then
    echo "install.sh: $lack, and run it again. Nothing was changed, and the running release goes on" >&2
    exit 1
fi
for token in influx_token web_token mqtt_password mail_password notify_url notify_token heartbeat_url; do
    [ -e "$etc/$token" ] || install -m 600 /dev/null "$etc/$token"
done

# The release that is replaced becomes the way back, unless the present way back is worth more: if this is only the same
# release once more, or if the replaced one has lost its Python and the one before it has not.
contents() {
    grep -hs '^heatclamp/.*,sha256=' "$1"/lib/python*/site-packages/heatclamp-*.dist-info/RECORD || true
    cat "$1/constraints.txt" 2>/dev/null || true
}
can_start() { "$1/bin/heatclamp" --version >/dev/null 2>&1; }
previous=$(readlink "$opt/current" || true)
if [ -d "$opt/previous" ]; then
    if [ -z "$previous" ] || [ "$(contents "$opt/current")" = "$(contents "$release")" ]; then
        previous=$(readlink "$opt/previous")
    elif ! can_start "$opt/current" && can_start "$opt/previous"; then
        previous=$(readlink "$opt/previous")
    fi
fi

trap - EXIT
ln -sfn "$(basename "$release")" "$opt/next" && mv -T "$opt/next" "$opt/current"
[ -z "$previous" ] || ln -sfn "$previous" "$opt/previous"
install -D -m 755 "$release/deploy/launcher.sh" "$opt/bin/heatclamp"
ln -sf "$opt/bin/heatclamp" "$root/usr/local/bin/heatclamp"
install -m 644 "$release/deploy/heatclamp.service" "$units/heatclamp.service"

# The unit may write only to its own folder, so a store elsewhere needs a drop-in.
store=$(ask "folder.resolve()") drop_in=$units/heatclamp.service.d/state_dir.conf
rm -f "$drop_in"
if [ "$store" != "$(realpath -m "$state")" ]; then
    mkdir -p "$(dirname "$drop_in")"
    ask "systemd.drop_in_text(folder)" >"$drop_in"
fi

had_guide=false
[ ! -e "$units/heatclamp-guide.service" ] || had_guide=true
rm -f "$guide_drop_ins/state_dir.conf"
if [ -n "$guide_address" ]; then
    install -m 644 "$release/deploy/heatclamp-guide.service" "$units"
    mkdir -p "$guide_drop_ins"
    printf '[Service]\nEnvironment=GUIDE_LISTEN=%s\n' "$guide_address" >"$guide_drop_ins/listen.conf"
    [ ! -e "$drop_in" ] || cp "$drop_in" "$guide_drop_ins"
    # Between campaigns, the daemon stands by until the guide has written the next site file.
    ask "''" "from heatclamp.commissioning.campaign_handover import awaits_campaign, request_standby
if awaits_campaign(site): request_standby(folder, site.general.name)"
elif $had_guide; then
    [ -n "$root" ] || systemctl disable --now --quiet heatclamp-guide
    rm -rf "$units/heatclamp-guide.service" "$guide_drop_ins" "$etc/guide_token" "$etc/guide_token.svg"
    chmod 0755 "$etc"
    [ -n "$root" ] || { chgrp root "$etc"; chown -h root: "$etc/site.toml"; }
fi

if [ -z "$root" ]; then
    id heatclamp >/dev/null 2>&1 || useradd --system --user-group --home-dir "$state" --shell /usr/sbin/nologin heatclamp
    if [ -e "$drop_in" ]; then
        [ -e "$store" ] || install -d -m 750 "$store"
        # Only a folder that is empty or holds a store is taken over, and of its files only the store's own.
        if [ -z "$(ls -A "$store")" ] || [ -e "$store/heatclamp.sqlite" ]; then
            find "$store" -maxdepth 1 \( -path "$store" -o -name 'heatclamp.sqlite*' -o -name totals.json -o -name notices.json -o -name mqtt-topics.json -o -name archives \) \
                -exec chown -h heatclamp: {} +
        fi
    fi
    # A service that the launcher has stopped for want of its Python was meant to run.
    restart=try-restart
    if systemctl is-failed --quiet heatclamp && [ "$(systemctl show --value -p ExecMainStatus heatclamp)" = 78 ]; then
        restart=restart
    fi
    systemctl daemon-reload
    systemctl $restart heatclamp
fi
echo "Installed $("$release/bin/heatclamp" --version)."
if [ -n "$guide_address" ]; then
    code=--show-code
    [ -s "$etc/guide_token" ] || { code=--new-token; install -m 640 /dev/null "$etc/guide_token"; }
    # The sticky bit lets the guide replace the site file, which becomes its own, and none of root's files beside it.
    chmod 1775 "$etc"
    [ -n "$root" ] || { chgrp heatclamp "$etc" "$etc/guide_token"; chown -h heatclamp: "$etc/site.toml"; }
    "$release/bin/heatclamp" setup --token-file "$etc/guide_token" --listen "$guide_address" $code
    if [ -z "$root" ]; then
        $had_guide || systemctl enable --now --quiet heatclamp
        systemctl enable --quiet heatclamp-guide
        systemctl restart heatclamp-guide
    fi
elif $is_new; then
    echo "Next: edit $etc/site.toml, put the token in $etc/influx_token, then: systemctl enable --now heatclamp"
    echo "Or let a phone lead you through it: sudo heatclamp setup --service --listen 0.0.0.0"
    echo "The site is named $(ask "site.general.name"). No other box may have its name, so change it in every copy of this box's image."
fi

# This comes last, since the service ran from one of these until now, and so may this script.
for old in "$opt"/release-*; do
    [ "$old" = "$release" ] || [ "$old" = "$opt/${previous##*/}" ] || rm -r "$old"
done
