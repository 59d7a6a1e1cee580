"""Installs a portable kit, and takes it to two customers with a phone alone. It runs only inside boot-systemd.sh."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from under_systemd import SITE, require_booted_system, run  # it also puts the tests' helpers on the path

from prerequisites import ROOT
from servers import is_reachable, wait_for
from setup_guide import plant_room
from two_customers import visit_two_customers

INSTALL = ROOT / "deploy/install.sh"


def unit_property(unit: str, name: str) -> str:
    return run("systemctl", "show", "--value", "-p", name, unit).strip()


def can_guide_replace(path: str) -> bool:
    """Try that as the guide's user, and in its view of the file system."""
    enter = ["nsenter", "-m", "-t", unit_property("heatclamp-guide", "MainPID")]
    as_user = ["setpriv", "--reuid", "heatclamp", "--regid", "heatclamp", "--init-groups"]
    script = 'touch "$0.new" && mv -f "$0.new" "$0"; status=$?; rm -f "$0.new"; exit $status'
    return subprocess.run([*enter, *as_user, "sh", "-c", script, path], capture_output=True).returncode == 0


def check_rights() -> None:
    assert Path("/proc", unit_property("heatclamp-guide", "MainPID")).owner() == "heatclamp"
    assert can_guide_replace("/etc/heatclamp/a_new_file")
    for path in ("/etc/heatclamp/guide_token", "/etc/heatclamp/web_token", "/etc/passwd", "/opt/heatclamp/a_new_file"):
        assert not can_guide_replace(path), path


def link_in(printed: str) -> str:
    link = re.search(r"http://\S+", printed)[0]
    wait_for(lambda: is_reachable(link), "the guide")
    return link


def take_kit_to_two_customers(folder: str) -> str:
    run(INSTALL)
    assert unit_property("heatclamp-guide", "LoadState") == "not-found"
    link = link_in(run(INSTALL, "--guide=127.0.0.1"))
    check_rights()
    with plant_room(Path(folder, "truth")) as room:
        counts = visit_two_customers(link, room, folder, measures_contact=True)
    assert [unit_property(unit, "NRestarts") for unit in ("heatclamp", "heatclamp-guide")] == ["0", "0"]
    assert link.partition("=")[2] not in run("journalctl")
    assert link_in(run(INSTALL)) == link
    link_in(run("heatclamp", "setup", "--token-file", SITE.with_name("guide_token"), "--new-token"))
    assert not is_reachable(link)
    run(INSTALL, "--no-guide")
    assert unit_property("heatclamp-guide", "ActiveState") == "inactive"
    return "; ".join(f"{visit}: {taps} taps and {typed} fields" for visit, (taps, typed) in counts.items())


if __name__ == "__main__":
    require_booted_system()
    Path("/dev/shm").mkdir(exist_ok=True)  # Chromium needs it
    os.environ["HOME"] = tempfile.mkdtemp()
    try:
        print(take_kit_to_two_customers(os.environ["HOME"]))
    except Exception:
        print(run("journalctl", "-u", "heatclamp", "-u", "heatclamp-guide", "-n", 40), file=sys.stderr)
        raise
