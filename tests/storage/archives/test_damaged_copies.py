"""An archive or a backup that was harmed in a copy is named as damaged."""

import zipfile

import pytest

from heatclamp.analysis import stored_totals
from heatclamp.common.errors import InputError

from scenarios import close_past_periods
from servers import free_port
from sites import fill_store, flip_bit, heatclamp, influx_table, invoke, invoke_json, make_site

READINGS = "--reading", "2026-01-15 00:30=1000", "--reading", "2026-01-15 02:30=2030", "--reference-unit", "kWh"
DAMAGES = {
    "cut off": lambda data: data[: len(data) // 2],
    "last bytes lost": lambda data: data[:-7],
    "only its start": lambda data: data[:20],
    "empty": lambda data: b"",
    "start lost": lambda data: data[100:],
    "a byte lost": lambda data: data[: len(data) // 2] + data[len(data) // 2 + 1 :],
    "a block lost": lambda data: data[:4096] + data[8192:],
    "a block of zeros": lambda data: data[:4096] + bytes(8192) + data[12288:],
    "first bit flipped": lambda data: flip_bit(data, 0),
    "line ends converted": lambda data: data.replace(b"\n", b"\r\n"),
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A box at 0, with `good.zip` and `good.sqlite` of its last campaign beside the site file."""
    folder = tmp_path_factory.mktemp("box")
    site = make_site(folder, more=influx_table(f"http://127.0.0.1:{free_port()}"))
    fill_store(site, 3 * 3600, 10, load="steady")
    close_past_periods(site)
    invoke("backup", "-c", site.path, "-o", folder / "good.sqlite")
    invoke("finish", "-c", site.path, "-o", folder / "good.zip", "--no-send")
    return site


def damaged_copy(site, folder, suffix, damage):
    (path := folder / f"copy{suffix}").write_bytes(damage(site.path.with_name(f"good{suffix}").read_bytes()))
    return path


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize(("suffix", "noun"), [(".zip", "archive"), (".sqlite", "backup")])
def test_every_command_names_the_file_as_damaged(site, tmp_path, damage, suffix, noun):
    path = damaged_copy(site, tmp_path, suffix, DAMAGES[damage])
    for command, *flags in (
        ["replay"],
        ["report"],
        ["statement"],
        ["export"],
        ["fleet"],
        ["balance", "--add", "p1"],
        ["verify", *READINGS],
        ["resend", "-c", site.path],
        ["settle", "-c", site.path],
    ):
        message = heatclamp(command, path, *flags, code=2, cwd=tmp_path).stderr.replace(str(path), "FILE")
        assert message.startswith("heatclamp: FILE: "), command
        assert "damaged" in message, command
        assert noun in message or path.stat().st_size < 50, command
        assert "room" not in message
        assert "None" not in message


@pytest.mark.long
def test_any_flipped_bit_in_an_archives_headers_is_named_or_harmless(site, tmp_path):
    good = site.path.with_name("good.zip")
    data, totals = good.read_bytes(), stored_totals(good, "p1")
    with zipfile.ZipFile(good) as archive:
        offsets = [member.header_offset + at for member in archive.infolist() for at in range(60)]
        offsets += range(archive.start_dir, len(data))
    wrong_messages = set()
    for offset in offsets:
        for bit in (0, 2, 7):
            (tmp_path / "a.zip").write_bytes(flip_bit(data, offset, bit))
            try:
                assert stored_totals(tmp_path / "a.zip", "p1") == totals
            except InputError as error:
                if "archive is damaged" not in str(error):
                    wrong_messages.add(str(error))
    assert wrong_messages == set()


def test_any_flipped_bit_in_a_backup_is_named_or_harmless(site, tmp_path):
    good = site.path.with_name("good.sqlite")
    data, totals = good.read_bytes(), stored_totals(good, "p1")
    messages = []
    for offset in [*range(100), *range(100, len(data), 997)]:
        (tmp_path / "b.sqlite").write_bytes(flip_bit(data, offset))
        try:
            assert stored_totals(tmp_path / "b.sqlite", "p1") == totals
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 40
    assert [message for message in messages if "b.sqlite: " not in message or "is damaged" not in message] == []


@pytest.mark.parametrize("damage", ["last bytes lost", "a block of zeros"])
def test_restore_salvages_a_damaged_backup_and_says_so(site, tmp_path, damage):
    path = damaged_copy(site, tmp_path, ".sqlite", DAMAGES[damage])
    assert f"{path}: the backup is damaged" in heatclamp("restore", "-c", make_site(tmp_path / "a").path, path).stdout
    assert "is damaged" in invoke_json("restore", "-c", make_site(tmp_path / "b").path, path)["warnings"][0]


@pytest.mark.parametrize("damage", ["cut off", "a byte lost", "only its start", "start lost", "empty"])
def test_restore_refuses_a_backup_whose_settings_are_lost(site, tmp_path, damage):
    path = damaged_copy(site, tmp_path, ".sqlite", DAMAGES[damage])
    assert f"{path}: the backup is damaged" in heatclamp("restore", "-c", make_site(tmp_path).path, path, code=2).stderr


def test_a_zip_of_logs_that_has_lost_bytes(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        archive.writestr("log.csv", "time,flow_m3h,supply,return\n" * 99)
    data = (tmp_path / "logs.zip").read_bytes()
    (tmp_path / "logs.zip").write_bytes(data[:500] + data[600:])
    assert "log.csv is damaged" in heatclamp("replay", tmp_path / "logs.zip", code=2).stderr
