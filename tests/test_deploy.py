import json
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from heatclamp.common.systemd import drop_in_text, is_blocked_by_sandbox
from heatclamp.config import load_site

from prerequisites import ROOT, find_program
from sites import HEATCLAMP, fill_store

UNIT = (ROOT / "deploy/heatclamp.service").read_text()
OLD_PROCESSOR = """
import importlib.util, os, sys
path = os.path.join(importlib.util.find_spec("polars").submodule_search_locations[0], "_cpu_check.py")
spec = importlib.util.spec_from_file_location("polars._cpu_check", path)
spec.loader.exec_module(module := sys.modules.setdefault(spec.name, importlib.util.module_from_spec(spec)))
flags = dict.fromkeys(module._read_cpu_flags(), False)
module._read_cpu_flags = lambda: flags
"""


@pytest.mark.parametrize("name", ["heatclamp.service", "heatclamp-guide.service"])
def test_the_unit_is_valid_and_hardened(tmp_path, name):
    text = (ROOT / "deploy" / name).read_text()
    assert "\nUser=heatclamp\n" in text
    (unit := tmp_path / name).write_text(text.replace("/opt/heatclamp/current/bin/heatclamp", HEATCLAMP))

    def analyze(*words):
        return subprocess.run([find_program("systemd-analyze"), *words, unit], capture_output=True, text=True)

    verified = analyze("verify", "--recursive-errors=no")
    assert verified.returncode == 0
    assert verified.stderr == ""
    assert float(re.search(r"exposure level.*: ([\d.]+)", analyze("security", "--offline=true").stdout)[1]) <= 2.5
    assert not re.search(r"^(PrivateDevices|ProtectClock|DeviceAllow|DynamicUser)", text, re.MULTILINE)


# The dependencies are borrowed from this environment, so that no registry is needed.
OFFLINE_PIP_ENVIRONMENT = {
    "PYTHONPATH": sysconfig.get_path("purelib"),
    "PIP_NO_INDEX": "1",
    "PIP_NO_BUILD_ISOLATION": "0",
}


def install(root, *options):
    environment = os.environ | OFFLINE_PIP_ENVIRONMENT | {"DESTDIR": str(root), "PYTHON": sys.executable}
    return subprocess.run([ROOT / "deploy/install.sh", *options], env=environment, capture_output=True, text=True)


@pytest.mark.long
def test_the_installer_can_run_again_and_keeps_what_is_there(tmp_path):
    first = install(tmp_path)
    assert "Next: edit" in first.stdout, first.stderr
    etc, current = tmp_path / "etc/heatclamp", tmp_path / "opt/heatclamp/current"
    site = load_site(etc / "site.toml")
    assert re.fullmatch(rf"{re.escape(platform.node())}-[0-9a-f]{{6}}", site.general.name)
    assert f"named {site.general.name}." in first.stdout
    assert site.state_dir == tmp_path / "var/lib/heatclamp"
    assert (etc / "influx_token").stat().st_mode & 0o777 == 0o600
    site.state_dir.mkdir(parents=True)
    fill_store(site, 10, point="main")
    (etc / "influx_token").write_text("s3cret")
    kept = {path: path.read_bytes() for path in (*etc.iterdir(), *site.state_dir.iterdir())}

    old, units = current.readlink(), tmp_path / "etc/systemd/system"
    assert not (units / "heatclamp.service.d").exists()
    assert not (units / "heatclamp-guide.service").exists()
    second = install(tmp_path, "--guide=10.42.0.1")
    assert f"http://10.42.0.1:8751/?token={(etc / 'guide_token').read_text()}" in second.stdout, second.stderr
    assert "GUIDE_LISTEN=10.42.0.1\n" in (units / "heatclamp-guide.service.d/listen.conf").read_text()
    assert not (site.state_dir / "standby").exists()  # it has measured, so its file is not the installer's any more
    assert current.readlink() != old == current.with_name("previous").readlink()
    assert {path: path.read_bytes() for path in kept} == kept
    command = [tmp_path / "usr/local/bin/heatclamp", "status", "-c", site.path, "--json"]
    assert (
        json.loads(subprocess.check_output(command, env=os.environ | OFFLINE_PIP_ENVIRONMENT))["points"]["main"][
            "samples"
        ]
        == 11
    )


@pytest.mark.long
def test_the_installer_leaves_the_old_release_in_force_if_the_upgrade_lacks_room(tmp_path):
    (state := tmp_path / "var/lib/heatclamp").mkdir(parents=True)
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=200k", "test", state], capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        shutil.copy(ROOT / "tests/fixtures/v2/heatclamp.sqlite", state)
        (etc := tmp_path / "etc/heatclamp").mkdir(parents=True)
        text = (ROOT / "tests/fixtures/v2/site.toml").read_text()
        (etc / "site.toml").write_text(text.replace('"state"', f'"{state}"'))
        process = install(tmp_path)
        assert process.returncode == 1, process.stderr
        assert "free 1 MiB more" in process.stderr, process.stderr
        assert list((tmp_path / "opt/heatclamp").iterdir()) == []
    finally:
        subprocess.run(["umount", "--lazy", state], check=True)


@pytest.mark.parametrize(("missing", "message"), [("version_info", "Python 3.11"), ("maxsize", "64-bit")])
def test_the_installer_refuses_an_unfit_system_before_it_writes(tmp_path, missing, message):
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys; sys.{missing} = {{'version_info': (3, 10), 'maxsize': 2**31 - 1}}['{missing}']"
    )
    environment = {"DESTDIR": str(tmp_path / "root"), "PYTHON": sys.executable, "PYTHONPATH": str(tmp_path)}
    process = subprocess.run([ROOT / "deploy/install.sh"], env=os.environ | environment, capture_output=True, text=True)
    assert process.returncode == 2
    assert message in process.stderr
    assert not (tmp_path / "root").exists()


@pytest.mark.parametrize("store", ["/srv/heat", "/srv/other disk/100%", "/home/heat"])
def test_a_store_elsewhere_is_shut_out_until_it_has_its_drop_in(tmp_path, store):
    """`make soak ONLY=systemd` shows that systemd agrees."""
    site_path, store = Path("/etc/heatclamp/site.toml"), Path(store)
    (tmp_path / "heatclamp.service").write_text(UNIT)
    assert is_blocked_by_sandbox(site_path, store, tmp_path)
    assert not is_blocked_by_sandbox(site_path, Path("/var/lib/heatclamp"), tmp_path)
    assert not is_blocked_by_sandbox(tmp_path / "a trial.toml", store, tmp_path)
    (tmp_path / "heatclamp.service.d").mkdir()
    (tmp_path / "heatclamp.service.d/state_dir.conf").write_text(drop_in_text(store))
    assert not is_blocked_by_sandbox(site_path, store, tmp_path)
    assert is_blocked_by_sandbox(site_path, store.parent, tmp_path)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86 has AVX2")
def test_a_processor_without_avx2_gets_a_message_and_the_other_build(tmp_path):
    """polars' own check runs, and is only told that the processor has none of the features."""
    (tmp_path / "sitecustomize.py").write_text(OLD_PROCESSOR)
    (tmp_path / "pip.py").write_text("import sys; print('pip', *sys.argv[1:])")
    old = os.environ | {"PYTHONPATH": str(tmp_path)}
    process = subprocess.run(
        [HEATCLAMP, "replay", ROOT / "examples/recording.csv"], env=old, capture_output=True, text=True
    )
    assert process.returncode == 1
    assert process.stderr.count("\n") == 1
    assert "pip install polars-runtime-compat==" in process.stderr
    fit = [ROOT / "deploy/fit-processor.sh", sys.executable]
    assert subprocess.check_output(fit, env=old, text=True).endswith(" polars-runtime-compat\n")
    (tmp_path / "sitecustomize.py").unlink()
    assert subprocess.check_output(fit, env=old, text=True) == ""
