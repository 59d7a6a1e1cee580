import importlib.util
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile
from pathlib import Path

import pytest

from heatclamp.common.systemd import drop_in_text, is_blocked_by_sandbox
from heatclamp.config import load_site

from prerequisites import ROOT, find_program
from sites import HEATCLAMP, fill_store

UNIT = (ROOT / "deploy/heatclamp.service").read_text()
THIS_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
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
    (unit := tmp_path / name).write_text(text.replace("/opt/heatclamp/bin/heatclamp", HEATCLAMP))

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


def install(root, *options, installer=ROOT / "deploy/install.sh", **variables):
    environment = os.environ | OFFLINE_PIP_ENVIRONMENT | {"DESTDIR": str(root), "PYTHON": sys.executable} | variables
    return subprocess.run([installer, *options], env=environment, capture_output=True, text=True)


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
    second = install(tmp_path, "--guide=10.42.0.1", installer=current / "deploy/install.sh")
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


def make_release(opt, installed_for=THIS_PYTHON, python=sys.executable):
    """Lay out the launcher and a release that prints its arguments, and return a link to the launcher."""
    for folder in ("bin", "current/bin", "current/deploy", f"current/lib/python{installed_for}"):
        (opt / folder).mkdir(parents=True)
    (opt / "current/bin/python").symlink_to(python)
    (opt / "current/bin/heatclamp").write_text('#!/bin/sh\nprintf "%s\\n" "$@"; exit 1')
    (opt / "current/bin/heatclamp").chmod(0o755)
    (opt / "current/deploy/install.sh").touch()
    (link := opt / "link").symlink_to(shutil.copy(ROOT / "deploy/launcher.sh", opt / "bin/heatclamp"))
    return link


def test_the_launcher_passes_arguments_and_exit_status_on(tmp_path):
    process = subprocess.run([make_release(tmp_path), "run", "my site"], capture_output=True, text=True)
    assert process.stdout == "run\nmy site\n"
    assert process.returncode == 1


@pytest.mark.parametrize(
    ("python", "cause"),
    [(sys.executable, f"has replaced with Python {THIS_PYTHON}."), ("/no/such/python", "is gone")],
    ids=["replaced", "gone"],
)
def test_without_its_python_the_launcher_says_to_install_again_and_no_unit_restarts(tmp_path, python, cause):
    process = subprocess.run([make_release(tmp_path, "3.10", python)], capture_output=True, text=True)
    (message,) = process.stderr.splitlines()
    assert "installed for Python 3.10" in message
    assert cause in message
    assert message.endswith(f"Run the installer again: sudo {tmp_path}/current/deploy/install.sh")
    for unit in (ROOT / "deploy").glob("*.service"):
        assert "\nExecStart=/opt/heatclamp/bin/heatclamp " in unit.read_text()
        assert str(process.returncode) in re.search(r"RestartPreventExitStatus=(.*)", unit.read_text())[1].split()


def test_the_launcher_does_not_take_a_killed_python_for_a_missing_one(tmp_path):
    (python := tmp_path / "killed").write_text("#!/bin/sh\nkill -KILL $$")
    python.chmod(0o755)
    process = subprocess.run([make_release(tmp_path, python=python), "run"], capture_output=True, text=True)
    assert process.stdout == "run\n"


@pytest.fixture(scope="module")
def bundle():
    """The script deploy/bundle.py, as a module."""
    spec = importlib.util.spec_from_file_location("bundle", ROOT / "deploy/bundle.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def write_wheel(folder, name, *needs, tag="py3-none-any", version="1"):
    """Write a wheel that holds nothing but its metadata."""
    folder.mkdir(exist_ok=True)
    metadata = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    with zipfile.ZipFile(path := folder / f"{name}-{version}-{tag}.whl", "w") as wheel:
        info = f"{name}-{version}.dist-info"
        wheel.writestr(f"{info}/METADATA", "\n".join([*metadata, *(f"Requires-Dist: {need}" for need in needs)]))
        wheel.writestr(f"{info}/WHEEL", f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n")
        wheel.writestr(f"{info}/RECORD", "")
    return path


@pytest.fixture
def index(tmp_path, monkeypatch):
    """A folder that takes the place of the package index."""
    (folder := tmp_path / "index").mkdir()
    for name, value in (OFFLINE_PIP_ENVIRONMENT | {"PIP_FIND_LINKS": str(folder)}).items():
        monkeypatch.setenv(name, value)
    return folder


@pytest.mark.long
def test_wheels_are_chosen_for_the_box_and_not_for_this_machine(tmp_path, bundle, index):
    write_wheel(
        index,
        "top",
        "native[fast]",
        "for_arm; platform_machine == 'aarch64'",
        "for_x86; platform_machine == 'x86_64'",
        "for_new; python_version >= '3.30'",
        "for_old; python_version < '3.29'",
        "for_docs; extra == 'docs'",
    )
    for name in ("for_arm", "for_x86", "for_new", "for_old", "for_docs", "for_speed"):
        write_wheel(index, name)
    for python in ("cp311", "cp329", "cp330"):
        for system in ("2_17_x86_64", "2_24_aarch64", "2_34_aarch64"):
            write_wheel(index, "native", "for_speed; extra == 'fast'", tag=f"{python}-{python}-manylinux_{system}")
    bundle.collect_wheels(["top"], bundle.Target("aarch64", ("3.29", "3.30"), "2.28"), wheels := tmp_path / "wheels")
    assert {path.name for path in wheels.iterdir()} == {
        *(f"{name}-1-py3-none-any.whl" for name in ("top", "for_arm", "for_new", "for_speed")),
        "native-1-cp329-cp329-manylinux_2_24_aarch64.whl",
        "native-1-cp330-cp330-manylinux_2_24_aarch64.whl",
    }


@pytest.mark.long
def test_a_pure_library_without_a_wheel_is_built_and_any_other_is_refused(tmp_path, bundle, index):
    (source := tmp_path / "plain-1").mkdir()
    (source / "pyproject.toml").write_text('[project]\nname = "plain"\nversion = "1"')
    with tarfile.open(index / "plain-1.tar.gz", "w:gz") as tar:
        tar.add(source, source.name)
    target = bundle.Target("aarch64", (THIS_PYTHON,), "2.28")
    bundle.collect_wheels(["plain"], target, wheels := tmp_path / "wheels")
    assert [path.name for path in wheels.iterdir()] == ["plain-1-py3-none-any.whl"]
    write_wheel(index, "native", tag="py3-none-manylinux_2_17_x86_64")
    with pytest.raises(bundle.BundleError, match="no wheel of native for aarch64"):
        bundle.collect_wheels(["native"], target, wheels)


@pytest.mark.parametrize(
    ("cpu", "python", "glibc", "message"),
    [
        ("armv7l", "3.11", "2.28", "BOX_CPU=armv7l: write x86_64 or aarch64"),
        ("aarch64", "3.10", "2.28", "BOX_PYTHON=3.10: write 3.11 or later"),
        ("aarch64", "3.11.2", "2.28", "BOX_PYTHON=3.11.2: write"),
        ("aarch64", "3.11", "musl", "BOX_GLIBC=musl: write"),
    ],
)
def test_no_bundle_is_built_for_an_unfit_box(bundle, cpu, python, glibc, message):
    with pytest.raises(bundle.BundleError, match=message):
        bundle.Target(cpu, (python,), glibc)


def test_only_a_bundle_for_x86_has_the_other_build_of_polars(bundle):
    x86, arm = (set(bundle.box_requirements(bundle.Target(cpu, ("3.11",), "2.28"))) for cpu in ("x86_64", "aarch64"))
    assert x86 - arm == {"polars-runtime-compat"}


def write_bundle(bundle, wheels, path, cpu=None, python=THIS_PYTHON, glibc="2.17"):
    bundle.write_bundle(wheels, bundle.Target(cpu or platform.machine(), (python,), glibc), path)
    return path


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"cpu": "aarch64" if platform.machine() == "x86_64" else "x86_64"}, f"this box is {platform.machine()};"),
        ({"python": f"{THIS_PYTHON}0"}, f"is {THIS_PYTHON}; name another in PYTHON"),
        ({"glibc": "2.100"}, "needs glibc 2.100"),
    ],
    ids=["processor", "python", "glibc"],
)
def test_a_bundle_for_another_box_names_the_right_one_before_it_writes(tmp_path, bundle, index, target, message):
    (temporary := tmp_path / "temporary").mkdir()
    path = write_bundle(bundle, index, tmp_path / "bundle.run", **target)
    process = install(tmp_path / "root", installer=path, TMPDIR=str(temporary))
    assert process.returncode == 2
    (line,) = process.stderr.splitlines()
    assert message in line
    assert f"make bundle BOX_CPU={platform.machine()} BOX_PYTHON={THIS_PYTHON}" in line
    assert not (tmp_path / "root").exists()
    assert list(temporary.iterdir()) == []


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-1],
        lambda data: data[:400],
        lambda data: data[:-1] + b"x",
        lambda data: data.replace(b"set -eu", b"set (eu", 1),
    ],
    ids=["last byte missing", "cut off in the script", "changed archive", "changed script"],
)
def test_a_damaged_bundle_is_refused_before_it_writes(tmp_path, bundle, index, damage):
    path = write_bundle(bundle, index, tmp_path / "bundle.run")
    path.write_bytes(damage(path.read_bytes()))
    process = install(tmp_path / "root", installer=path)
    assert process.returncode == 2
    assert process.stderr == f"{path}: this bundle is cut off or damaged; copy it again. Nothing was changed\n"
    assert not (tmp_path / "root").exists()


def test_a_bundle_that_cannot_be_unpacked_says_so(tmp_path, bundle, index):
    path = write_bundle(bundle, index, tmp_path / "bundle.run")
    process = install(tmp_path / "root", installer=path, TMPDIR=str(tmp_path / "missing"))
    assert process.returncode == 1
    (line,) = process.stderr.splitlines()
    assert "name another folder in TMPDIR" in line


def copy_as_later_release(wheels, folder):
    """Copy these wheels, with one more module in heatclamp's."""
    (path,) = shutil.copytree(wheels, folder).glob("heatclamp-*.whl")
    with zipfile.ZipFile(wheels / path.name) as old, zipfile.ZipFile(path, "w") as new:
        new.writestr("heatclamp/later.py", "")
        for name in old.namelist():
            new.writestr(name, old.read(name) + (b"heatclamp/later.py,sha256=0,0\n" if "RECORD" in name else b""))
    return folder


@pytest.mark.long
def test_a_box_lives_on_bundles_alone_and_keeps_its_way_back(tmp_path, bundle, index):
    """The libraries are borrowed here. `make soak ONLY=bundle` installs a whole bundle, and replaces a real Python."""
    bundle.build_own_wheel(wheels := tmp_path / "wheels")
    compat_version = re.search(r"polars-runtime-compat==(.*)", (ROOT / "constraints.txt").read_text())[1]
    write_wheel(wheels, "polars_runtime_compat", version=compat_version)
    earlier = write_bundle(bundle, wheels, tmp_path / "earlier.run")
    later = write_bundle(bundle, copy_as_later_release(wheels, tmp_path / "later"), tmp_path / "later.run")
    root = tmp_path / "the box"
    current, previous = root / "opt/heatclamp/current", root / "opt/heatclamp/previous"
    guide = root / "etc/systemd/system/heatclamp-guide.service"

    def run(installer, *options, **variables):
        # Build isolation is on again, so that anything that had to be built would fail for want of its backend.
        process = install(root, *options, installer=installer, PIP_NO_BUILD_ISOLATION="1", **variables)
        assert process.returncode == 0, process.stderr
        return current.resolve()

    def exit_status():
        return install(root, "--version", installer=root / "usr/local/bin/heatclamp").returncode

    (tmp_path / "sitecustomize.py").write_text(OLD_PROCESSOR)
    first = run(earlier, PYTHONPATH=f"{tmp_path}:{OFFLINE_PIP_ENVIRONMENT['PYTHONPATH']}")
    if platform.machine() == "x86_64":
        assert list(first.glob("lib/*/site-packages/polars_runtime_compat-*"))
    assert (first / f"bin/python{THIS_PYTHON}").readlink().name == f"python{THIS_PYTHON}"  # and not python3

    second = run(later, "--guide")
    assert guide.exists()
    assert previous.resolve() == first

    later.unlink()
    (second / f"lib/python{THIS_PYTHON}").rename(second / "lib/python3.10")  # as if Python had been replaced
    (first / "bin/python").rename(first / "bin/hidden")
    (first / f"bin/python{THIS_PYTHON}").rename(first / "bin/hidden too")
    assert exit_status() == 78
    third = run(current / "deploy/install.sh", "--no-guide")
    assert exit_status() == 0
    assert not guide.exists()
    assert list(third.glob("lib/*/site-packages/heatclamp/later.py"))
    assert set(current.parent.glob("release-*")) == {previous.resolve(), third} == {first, third}

    fourth = run(previous / "deploy/install.sh")  # the way back, although that release too has lost its Python
    assert not list(fourth.glob("lib/*/site-packages/heatclamp/later.py"))
    assert set(current.parent.glob("release-*")) == {previous.resolve(), fourth} == {third, fourth}

    (fourth / f"bin/python{THIS_PYTHON}").unlink()
    run(previous / "deploy/install.sh")
    assert previous.resolve(strict=True) == third  # a release that starts is not given up for one that does not
