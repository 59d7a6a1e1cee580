"""Commands that write, on a real file system that is full."""

import contextlib
import os
import resource
import subprocess

import pytest

from scenarios import close_past_periods
from sites import HEATCLAMP, fill_store, heatclamp, invoke, latest_block, make_site

CORRECT = "correct", "--from", "2026-01-15", "--reason", "a test", "--apply"


@pytest.fixture
def disk(tmp_path):
    """A file system of 8 MiB."""
    (folder := tmp_path / "small").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "test", folder], capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill_up(disk, free_bytes=0):
    with contextlib.suppress(OSError), (disk / "ballast").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(4096))
    os.truncate(disk / "ballast", (disk / "ballast").stat().st_size - free_bytes)


def recorded_site(folder, state_dir):
    """Return a site with six hours in its store, whose file has a correction that is not yet applied."""
    fill_store(site := make_site(folder, site=f'state_dir = "{state_dir}"'), 6 * 3600, 5)
    close_past_periods(site)
    site.path.write_text(site.path.read_text() + "supply_sensor.offset_k = 1")
    return site


def assert_names_as_full(disk, message):
    assert f"the disk that holds {disk}" in message
    assert "is full; make room" in message
    assert message.count("\n") == 1


@pytest.mark.parametrize("free_bytes", [0, 40_960], ids=["no byte", "room to open it"])
@pytest.mark.parametrize("command", ["finish", "correct", "restore"])
def test_the_stores_disk_is_full(tmp_path, disk, command, free_bytes):
    site = recorded_site(tmp_path, disk / "state")
    invoke("backup", "-c", site.path, "-o", tmp_path / "b.sqlite")
    before = latest_block(site).totals
    arguments = {
        "finish": ("finish", "-o", disk / "a.zip"),
        "correct": CORRECT,
        "restore": ("restore", tmp_path / "b.sqlite", "--replace"),
    }[command]
    fill_up(disk, free_bytes)
    assert_names_as_full(disk, heatclamp(*arguments, "-c", site.path, code=1).stderr)
    assert [path.name for path in disk.rglob("*") if "draft" in path.name or "a.zip" in path.name] == []
    (disk / "ballast").unlink()
    assert latest_block(site).totals == before
    invoke(*arguments, "-c", site.path)


@pytest.mark.parametrize("command", ["backup", "export", "statement", "restore", "accept"])
def test_a_store_that_cannot_be_opened_for_lack_of_room_is_not_called_damaged(tmp_path, disk, command):
    site = recorded_site(tmp_path, disk / "state")
    fill_up(disk)
    assert_names_as_full(disk, heatclamp(command, "-c", site.path, code=1, cwd=tmp_path).stderr)


@pytest.mark.parametrize("free_bytes", [0, 4096])
@pytest.mark.parametrize(
    "arguments",
    [
        "finish -o a.zip",
        "backup -o b.sqlite",
        "export -o e.csv",
        "export -o e.xlsx",
        "export -o e.parquet",
        "export --what raw -o e.csv",
        "statement -o s.html",
        "report -o r.html",
    ],
)
def test_the_targets_disk_is_full(tmp_path, disk, arguments, free_bytes):
    site = recorded_site(tmp_path, tmp_path / "state")
    before = latest_block(site).totals
    fill_up(disk, free_bytes)
    *words, name = arguments.split()
    assert_names_as_full(disk, heatclamp(*words, disk / name, "-c", site.path, code=1, env=os.environ).stderr)
    assert [path.name for path in disk.iterdir()] == ["ballast"]
    assert latest_block(site).totals == before


def test_the_temporary_folders_disk_is_full(tmp_path, disk):
    site = recorded_site(tmp_path, tmp_path / "state")
    fill_up(disk, 16_384)
    options = {"code": 1, "env": os.environ | {"TMPDIR": str(disk)}}
    assert_names_as_full(disk, heatclamp("export", "-c", site.path, "-o", tmp_path / "e.xlsx", **options).stderr)
    invoke("finish", "-c", site.path, "-o", tmp_path / "a.zip")
    message = heatclamp("replay", tmp_path / "a.zip", **options).stderr
    assert_names_as_full(disk, message)
    assert "TMPDIR" in message


def test_output_that_is_redirected_to_a_full_disk(tmp_path, disk):
    site = recorded_site(tmp_path, tmp_path / "state")
    fill_up(disk)
    with (disk / "e.csv").open("wb") as file:
        process = subprocess.run([HEATCLAMP, "export", "-c", site.path], stdout=file, stderr=subprocess.PIPE, text=True)
    assert process.returncode == 1
    assert "is full; make room" in process.stderr
    assert process.stderr.count("\n") == 1


@pytest.mark.parametrize("command", ["finish", "backup", "export"])
def test_a_limit_on_the_size_of_files_is_not_called_a_full_disk(tmp_path, command):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (65_536, 65_536))

    site = recorded_site(tmp_path, tmp_path / "state")
    target = tmp_path / ("e.csv" if command == "export" else "a.zip")
    message = heatclamp(command, "-c", site.path, "-o", target, code=1, preexec_fn=limit).stderr
    assert "limit of 64 KiB" in message
    assert "make room" not in message
