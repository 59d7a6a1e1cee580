"""Installs, upgrades and ill-treats the service. It runs only inside boot-systemd.sh, since it changes the system."""

import contextlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

from harness import Influxd

from heatclamp.storage.store import FORMAT_VERSION

from prerequisites import ROOT
from servers import fetch, is_reachable, wait_for

SITE, STATE = Path("/etc/heatclamp/site.toml"), Path("/var/lib/heatclamp")
BACKUP = Path("/var/tmp/january.sqlite")
OPT, UNITS = Path("/opt/heatclamp"), ("heatclamp", "heatclamp-guide")
STATUS_URL, LOGIN = "http://127.0.0.1:8750/api/status", {"Authorization": "Bearer s3cret"}
# The loopback's MTU of 65,536 stands in for a thermometer at 6.5536 °C, since it is a real file under /sys.
SYSFS_PROFILE = (
    'name = "s"\nprotocol = "sysfs"\n[channels]\nt = { key = "mtu", type = "i32", scale = 1e-4, unit = "C" }\n'
)
SYSFS_TABLES = (
    '[buses.box]\nurl = "sysfs:///sys"\n[devices.air]\nbus = "box"\nprofile = "s.toml"\npath = "class/net/lo"\n'
)


def run(*words: object, code: int = 0) -> str:
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/given/wheels", "PYTHON": "/usr/bin/python3"}
    process = subprocess.run(list(map(str, words)), capture_output=True, text=True, env=os.environ | offline, cwd="/")
    assert process.returncode == code, (words, process.stdout, process.stderr)
    return process.stdout


def unit_property(name: str, unit: str = "heatclamp") -> str:
    return run("systemctl", "show", "--value", "-p", name, unit).strip()


def status() -> dict:
    return json.loads(run("heatclamp", "status", "-c", SITE, "--json"))


def wait_for_samples(count: int) -> None:
    goal = status()["points"]["main"]["samples"] + count
    wait_for(lambda: status()["points"]["main"]["samples"] >= goal, "more samples")


def edit_site_file(old: str, new: str) -> None:
    assert old in SITE.read_text(), old
    SITE.write_text(SITE.read_text().replace(old, new))


def start_simulator() -> None:
    subprocess.Popen(
        [ROOT / ".venv/bin/heatclamp", "simulate", "-c", shutil.copy(SITE, "/tmp")], stdout=subprocess.DEVNULL
    )


def store_format() -> int:
    with contextlib.closing(sqlite3.connect(f"file:{STATE}/heatclamp.sqlite?mode=ro", uri=True)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def check_upgrade_with_backlog(influxd: Influxd, release: str) -> str:
    run("/given/heatclamp/deploy/install.sh")
    SITE.write_text(SITE.read_text() + f'[influx]\nurl = "{influxd.url}"\napi = "v1"\nbucket = "heat"\n')
    edit_site_file("interval_s = 1", "interval_s = 0.1")
    SITE.with_name("web_token").write_text("s3cret\n")
    start_simulator()
    run("systemctl", "enable", "--now", "heatclamp")
    wait_for_samples(100)
    backlog = status()["backlog"]
    if release != "0.1":
        run("heatclamp", "backup", "-c", SITE, "-o", BACKUP)
    run(ROOT / "deploy/install.sh")
    wait_for(lambda: store_format() == FORMAT_VERSION, "the upgrade")
    influxd.start().query("CREATE DATABASE heat")
    wait_for(lambda: status()["backlog"] < 250, "the backlog to drain", 120)
    run("systemctl", "stop", "heatclamp")
    point = status()["points"]["main"]
    (sent,) = influxd.query("SELECT count(heat_kwh), last(heat_kwh) FROM heat", "heat")
    assert sent["count"] == point["samples"] + point["invalid_samples"]
    assert sent["last"] == point["heat_kwh"]
    assert json.loads(run("heatclamp", "replay", STATE, "--json"))["agrees"]
    return f"a backlog of {backlog} arrived after the upgrade"


def check_downgrade(influxd: Influxd, release: str) -> str:
    """By the manual's own lines, and then forward again."""
    manual = (ROOT / "docs/upgrade.md").read_text().partition(f"## Going back to {release}")[2]
    before = influxd.query("SELECT * FROM heat, heat_hourly, heat_daily", "heat")
    lines = manual.partition("```sh")[2].partition("```")[0]
    run("sh", "-ec", lines.replace("sudo ", "").replace("/mnt/usb", str(BACKUP.parent)))
    wait_for_samples(30)
    assert [event["kind"] for event in status()["points"]["main"]["events"]] == ["restored"]
    assert store_format() < FORMAT_VERSION  # so it is the old release that runs
    after = influxd.query("SELECT * FROM heat, heat_hourly, heat_daily", "heat")
    assert all(row in after for row in before)
    run(ROOT / "deploy/install.sh")
    wait_for(lambda: store_format() == FORMAT_VERSION, "the second upgrade")
    run("systemctl", "stop", "heatclamp")
    return f"the way back leaves {len(before)} lines as they were"


def check_credentials_reload_and_watchdog() -> str:
    (drop_ins := Path("/etc/systemd/system/heatclamp.service.d")).mkdir(exist_ok=True)
    (drop_ins / "quick.conf").write_text("[Service]\nWatchdogSec=3\nRestartSec=0\nTimeoutAbortSec=1\n")
    run("systemctl", "daemon-reload")
    run("systemctl", "start", "heatclamp")
    assert not is_reachable(STATUS_URL)
    pid = unit_property("MainPID")
    SITE.with_name("s.toml").write_text(SYSFS_PROFILE)
    edit_site_file(
        "[points.main]", SYSFS_TABLES + '[modbus_server]\nlisten = "127.0.0.1:5502"\n[points.main]\noutdoor = "air.t"'
    )
    run("systemctl", "reload", "heatclamp")
    wait_for(lambda: status()["points"]["main"]["t_outdoor_mean_c"], "the sensor under /sys")
    assert unit_property("MainPID") == pid
    assert json.loads(fetch(STATUS_URL, headers=LOGIN))["alarms"] == {}
    run("kill", "-STOP", pid)
    wait_for(
        lambda: unit_property("MainPID") not in (pid, "0") and unit_property("ActiveState") == "active", "the watchdog"
    )
    wait_for_samples(10)
    return "credentials, reload, /sys and watchdog work"


def check_moved_store() -> str:
    before = STATE
    for folder in (Path("/srv/other disk/heat"), Path("/home/heat")):
        run("systemctl", "stop", "heatclamp")
        shutil.copytree(before, folder)
        edit_site_file(str(before), str(before := folder))
        assert "sandbox" in run("heatclamp", "check", "-c", SITE, code=1)
        run("systemctl", "start", "heatclamp", code=1)
        assert unit_property("ExecMainStatus") == "2"
        run(OPT / "current/deploy/install.sh")
        assert "sandbox" not in run("heatclamp", "check", "-c", SITE)
        run("systemctl", "start", "heatclamp")
        wait_for_samples(10)
    assert "sandbox does not let it write" in run("journalctl", "-u", "heatclamp")
    return "the store moves to /srv and /home"


def check_bundle() -> str:
    """Install from the bundle, or upgrade the release in /given if there is one. This system has no network."""
    (bundle,) = Path("/given").glob("*.run")
    old_installer = Path("/given/heatclamp/deploy/install.sh")
    run("sh", old_installer if old_installer.exists() else bundle)
    edit_site_file("interval_s = 1", "interval_s = 0.1")
    start_simulator()
    run("systemctl", "enable", "--now", "heatclamp")
    wait_for_samples(10)
    first = (OPT / "current").readlink()
    link = run("sh", bundle, "--guide=127.0.0.1").partition("http://")[2].split()[0]
    assert (OPT / "previous").readlink() == first
    wait_for_samples(10)
    wait_for(lambda: is_reachable(f"http://{link}"), "the guide")
    return "the bundle installs"


def check_units_stop_and_say(cause: str) -> None:
    subprocess.run(["systemctl", "restart", *UNITS], capture_output=True)
    time.sleep(7)  # longer than either unit waits before a restart
    for unit in UNITS:
        assert unit_property("ActiveState", unit) == "failed"
        assert unit_property("NRestarts", unit) == "0"
        shown = run("systemctl", "status", "--full", unit, code=3)
        assert cause in shown, shown
        assert "Run the installer again" in shown, shown
    assert cause in run("sh", "-c", "heatclamp status 2>&1", code=78)


def check_replaced_python() -> str:
    """As a distribution does it: python3 leads to a newer version, and later the old one is removed."""
    link, other = Path("/usr/bin/python3"), Path("/given/python/bin/python3")
    old, way_back = link.resolve(), (OPT / "previous").readlink()
    if other.exists():
        run("ln", "-sf", other, link)
        run("systemctl", "restart", *UNITS)
        wait_for_samples(10)
    removed = old.rename(old.with_name("removed"))
    check_units_stop_and_say("which is gone")
    if other.exists():
        old.symlink_to(other)
        # A venv has its interpreter look for the standard library under /usr, where a distribution would put it.
        Path("/usr/lib", other.resolve().name).symlink_to(other.parents[1] / "lib" / other.resolve().name)
        check_units_stop_and_say("which the system has replaced with Python")
        old.unlink()
    else:
        run("ln", "-sf", removed, link)
    run(OPT / "current/deploy/install.sh")
    wait_for_samples(10)
    assert [unit_property("ActiveState", unit) for unit in UNITS] == ["active", "active"]
    assert (OPT / "previous").resolve(strict=True).name == way_back.name
    result = "both units stop with a message when Python is gone, and the installer starts them again"
    return f"it goes on beside a newer Python; {result}" if other.exists() else f"{result} (no OTHER_PYTHON was given)"


def require_booted_system() -> None:
    """Exit unless this runs inside boot-systemd.sh, and start the journal there."""
    if b"container=heatclamp-soak" not in Path("/proc/1/environ").read_bytes():
        sys.exit("run it through: make soak")
    run("systemctl", "start", "systemd-journald")


if __name__ == "__main__":
    require_booted_system()
    try:
        if sys.argv[1] == "bundle":
            results = [check_bundle(), check_replaced_python()]
        else:
            results = [check_upgrade_with_backlog(server := Influxd(Path("/tmp/influxd")), sys.argv[1])]
            results += [check_downgrade(server, sys.argv[1])] if sys.argv[1] != "0.1" else []
            results.append(check_credentials_reload_and_watchdog())
        print("; ".join([*results, check_moved_store()]))
    except AssertionError:
        print(run("journalctl", "-u", "heatclamp", "-n", 30), file=sys.stderr)
        raise
