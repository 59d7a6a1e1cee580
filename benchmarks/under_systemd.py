"""Installs, upgrades and ill-treats the service. It runs only inside boot-systemd.sh, since it changes the system."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from harness import Influxd

from prerequisites import ROOT
from servers import fetch, is_reachable, wait_for

SITE, STATE = Path("/etc/heatclamp/site.toml"), Path("/var/lib/heatclamp")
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


def unit_property(name: str) -> str:
    return run("systemctl", "show", "--value", "-p", name, "heatclamp").strip()


def status() -> dict:
    return json.loads(run("heatclamp", "status", "-c", SITE, "--json"))


def wait_for_samples(count: int) -> None:
    goal = status()["points"]["main"]["samples"] + count
    wait_for(lambda: status()["points"]["main"]["samples"] >= goal, "more samples")


def edit_site_file(old: str, new: str) -> None:
    assert old in SITE.read_text(), old
    SITE.write_text(SITE.read_text().replace(old, new))


def check_upgrade_with_backlog(influxd: Influxd) -> str:
    run("/given/heatclamp/deploy/install.sh")
    SITE.write_text(SITE.read_text() + f'[influx]\nurl = "{influxd.url}"\napi = "v1"\nbucket = "heat"\n')
    edit_site_file("interval_s = 1", "interval_s = 0.1")
    SITE.with_name("web_token").write_text("s3cret\n")
    subprocess.Popen(
        [ROOT / ".venv/bin/heatclamp", "simulate", "-c", shutil.copy(SITE, "/tmp")], stdout=subprocess.DEVNULL
    )
    run("systemctl", "enable", "--now", "heatclamp")
    wait_for_samples(100)
    backlog = status()["backlog"]
    run(ROOT / "deploy/install.sh")
    wait_for(lambda: list(STATE.glob("format?-*.sqlite")), "the upgrade")
    influxd.start().query("CREATE DATABASE heat")
    wait_for(lambda: status()["backlog"] < 250, "the backlog to drain", 120)
    run("systemctl", "stop", "heatclamp")
    point = status()["points"]["main"]
    (sent,) = influxd.query("SELECT count(heat_kwh), last(heat_kwh) FROM heat", "heat")
    assert sent["count"] == point["samples"] + point["invalid_samples"]
    assert sent["last"] == point["heat_kwh"]
    assert json.loads(run("heatclamp", "replay", STATE, "--json"))["agrees"]
    return f"a backlog of {backlog} arrived after the upgrade"


def check_downgrade(influxd: Influxd) -> str:
    """By the manual's own lines, and then forward again."""
    manual = (ROOT / "docs/upgrade.md").read_text().partition("## Going back to 0.2")[2]
    before = influxd.query("SELECT * FROM heat, heat_hourly, heat_daily", "heat")
    run("sh", "-ec", manual.partition("```sh")[2].partition("```")[0].replace("sudo ", ""))
    wait_for_samples(30)
    assert [event["kind"] for event in status()["points"]["main"]["events"]] == ["restored"]
    assert not list(STATE.glob("format*"))  # so it is the old release that runs
    after = influxd.query("SELECT * FROM heat, heat_hourly, heat_daily", "heat")
    assert all(row in after for row in before)
    run(ROOT / "deploy/install.sh")
    wait_for(lambda: list(STATE.glob("format2-*.sqlite")), "the second upgrade")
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
        run(ROOT / "deploy/install.sh")
        assert "sandbox" not in run("heatclamp", "check", "-c", SITE)
        run("systemctl", "start", "heatclamp")
        wait_for_samples(10)
    assert "sandbox does not let it write" in run("journalctl", "-u", "heatclamp")
    return "the store moves to /srv and /home"


def require_booted_system() -> None:
    """Exit unless this runs inside boot-systemd.sh, and start the journal there."""
    if b"container=heatclamp-soak" not in Path("/proc/1/environ").read_bytes():
        sys.exit("run it through: make soak")
    run("systemctl", "start", "systemd-journald")


if __name__ == "__main__":
    require_booted_system()
    try:
        results = [check_upgrade_with_backlog(server := Influxd(Path("/tmp/influxd")))]
        results += [check_downgrade(server)] if sys.argv[1] == "0.2" else []
        print("; ".join([*results, check_credentials_reload_and_watchdog(), check_moved_store()]))
    except AssertionError:
        print(run("journalctl", "-u", "heatclamp", "-n", 30), file=sys.stderr)
        raise
