"""A register that rolls over is unwrapped, and one that was reset or exchanged is not."""

import math
import struct

import pytest

from heatclamp.config import HOUR_MS
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.store import create_store

from browser import document_text
from logs import csv_text, format_minute, power_kw
from sites import JANUARY_MS, fill_store, heatclamp, invoke, invoke_json, make_site

HEAT_KW = 515.180  # of 15 m³/h at 90/60 °C
STEADY = {"flow [m3/h]": 15, "supply": 90, "return": 60}
KWH_PER_GJ = 1000 / 3.6


def register(per_hour, steps, decimals=0, rolls_at_minute=305):
    """Return what a register of so many steps shows, as a function of the minute."""

    def shown(minute):
        count = math.floor(per_hour * 10**decimals * (minute - rolls_at_minute) / 60) % steps
        return f"{count / 10**decimals:.{decimals}f}"

    return shown


def write_log(folder, columns, minutes=range(0, 601, 10)):
    (folder / "log.csv").write_text(csv_text(STEADY | columns, minutes))
    return folder / "log.csv"


def typed(unit, *values):
    """Return the flags for readings that are spread evenly over the log's ten hours."""
    minutes = (600 * index / (len(values) - 1) for index in range(len(values)))
    readings = (f"--reading={format_minute(minute)}={value}" for minute, value in zip(minutes, values, strict=True))
    return *readings, "--reference-unit", unit


@pytest.mark.parametrize(
    ("unit", "unit_kwh", "steps", "decimals"),
    [
        ("kWh", 1, 10**8, 0),
        ("kWh", 1, 10**5, 0),
        ("MWh", 1000, 10**7, 3),
        ("GJ", KWH_PER_GJ, 10**8, 3),
        ("Wh", 0.001, 2**32, 0),
        ("MWh", 1000, 2**32, 3),
        ("kWh", 1, 2**16, 0),
    ],
)
def test_a_logs_register(tmp_path, unit, unit_kwh, steps, decimals):
    log = write_log(tmp_path, {f"E [{unit}]": register(HEAT_KW / unit_kwh, steps, decimals)})
    result = invoke_json("verify", log, "--reference", "E", "--qp", 15)
    assert result["reference_kwh"] == pytest.approx(10 * HEAT_KW, abs=1)
    assert result["verdict"] == "conforms"
    assert [part["error_percent"] for part in result["parts"]] == pytest.approx([0] * len(result["parts"]), abs=0.6)
    assert result["last_reading_kwh"] == pytest.approx(HEAT_KW * 295 / 60, abs=1)
    (rollover,) = result["rollovers"]
    assert rollover["time"] == "2026-01-15T16:10:00.000Z"
    assert rollover["range"] == pytest.approx(steps / 10**decimals * unit_kwh)
    assert "unwrapped" in " ".join(result["warnings"])


def test_a_register_that_rolls_over_again_and_again(tmp_path):
    log = write_log(tmp_path, {"E [kWh]": register(HEAT_KW, 1000)})
    result = invoke_json("verify", log, "--reference", "E")
    assert result["reference_kwh"] == pytest.approx(10 * HEAT_KW, abs=1)
    assert len(result["rollovers"]) == 5


@pytest.mark.parametrize("error_percent", [-40, 12, 60])
def test_a_faulty_meter_that_rolls_over_is_still_condemned(tmp_path, error_percent):
    log = write_log(tmp_path, {"E [kWh]": register(HEAT_KW * (1 + error_percent / 100), 10**8)})
    result = invoke_json("verify", log, "--reference", "E")
    assert result["error_percent"] == pytest.approx(error_percent, abs=0.05)
    assert result["verdict"] == "does not conform"


def test_a_register_that_is_fetched_only_hourly(tmp_path):
    shown = register(HEAT_KW, 10**8)
    log = write_log(tmp_path, {"E [kWh]": lambda minute: shown(minute // 60 * 60)})
    assert invoke_json("verify", log, "--reference", "E")["reference_kwh"] == pytest.approx(10 * HEAT_KW, abs=1)


def test_a_rollover_in_a_gap_of_ours(tmp_path):
    log = write_log(tmp_path, {"E [kWh]": register(HEAT_KW, 10**8)}, [*range(0, 241, 10), *range(360, 601, 10)])
    result = invoke_json("verify", log, "--reference", "E")
    assert result["error_percent"] == pytest.approx(0, abs=0.05)
    assert result["left_out"][0]["reference_kwh"] == pytest.approx(2 * HEAT_KW, abs=1)


def test_registers_in_a_file_of_their_own(tmp_path):
    registers = {"E [kWh]": register(HEAT_KW, 10**8), "V [m3]": register(15, 10**8, 2, 100)}
    (tmp_path / "meter.csv").write_text(csv_text(registers, range(7, 600, 30)))
    flags = "--reference", "E", "--reference-volume", "V"
    result = invoke_json("verify", write_log(tmp_path, {}), tmp_path / "meter.csv", *flags)
    assert result["error_percent"] == pytest.approx(0, abs=0.05)
    assert result["flow"]["error_percent"] == pytest.approx(0, abs=0.05)


def test_cooling_and_volume(tmp_path):
    cooling_kw = -float(power_kw(15, 6, 12))
    columns = {"supply": 6, "return": 12, "E [kWh]": register(cooling_kw, 10**7, 1), "V [l]": register(15_000, 10**8)}
    result = invoke_json("verify", write_log(tmp_path, columns), "--reference", "E", "--reference-volume", "V")
    assert result["error_percent"] == pytest.approx(0, abs=0.05)
    assert result["flow"]["error_percent"] == pytest.approx(0, abs=0.05)
    assert [rollover["register"] for rollover in result["rollovers"]] == ["energy", "volume"]


@pytest.mark.parametrize(
    "readings",
    [
        typed("kWh", 99_998_000, "00003152"),
        typed("MWh", "9999.000", "4.152"),
        typed("GJ", "99990.00", "99999.27", "8.55"),
        typed("kWh", 2**32 - 152, 5000),
    ],
)
def test_typed_readings(tmp_path, readings):
    result = invoke_json("verify", write_log(tmp_path, {}), *readings)
    assert result["reference_kwh"] == pytest.approx(5152, abs=1)


@pytest.mark.parametrize(("language", "sentence"), [("en", "rolled over"), ("de", "übergelaufen")])
def test_the_protocol_has_the_readings_as_on_the_display(tmp_path, language, sentence):
    readings = typed("kWh", 99_998_000, 3152)
    invoke("verify", write_log(tmp_path, {}), *readings, "--lang", language, "--report", tmp_path / "p.html")
    text = document_text(tmp_path / "p.html")
    assert "99998000 kWh" in text
    assert " 3152 kWh" in text
    assert sentence in text


@pytest.mark.parametrize(
    ("before", "after"),
    [(45_000_000, 2500), (99_000_000, 2500), (99_999_000, 100), (99_999_000, 700_000), (7000, 2152), (5152, 5000)],
    ids=["reset", "reset near the top", "too little", "exchanged near the top", "could be anything", "a little back"],
)
def test_typed_readings_of_a_meter_that_was_reset_or_exchanged(tmp_path, before, after):
    process = heatclamp("verify", write_log(tmp_path, {}), *typed("kWh", before, after), code=2)
    assert f"goes back from {before} to {after} kWh" in process.stderr


@pytest.mark.parametrize("first_kwh", [5000, 7000, 99_990_000, 2**32 - 4000])
def test_a_logged_reset_is_refused(tmp_path, first_kwh):
    def shown(minute):
        return round(first_kwh + HEAT_KW * minute / 60 if minute < 305 else HEAT_KW * (minute - 305) / 60)

    log = write_log(tmp_path, {"E [kWh]": shown})
    assert "goes back" in heatclamp("verify", log, "--reference", "E", code=2).stderr


@pytest.mark.parametrize("wild", [99_999_999, 2**32 - 1])
def test_the_return_from_a_wild_reading_is_no_rollover(tmp_path, wild):
    shown = register(HEAT_KW, 10**8, 0, -60)
    log = write_log(tmp_path, {"E [kWh]": lambda minute: wild if minute == 300 else shown(minute)})
    assert "goes back" in heatclamp("verify", log, "--reference", "E", code=2).stderr


def volume_that_is_reset(minute):
    return 3 + minute / 4 if minute < 305 else (minute - 305) / 4


def test_what_looks_like_a_rollover_is_none_if_the_volume_was_reset_with_it(tmp_path):
    log = write_log(tmp_path, {"E [kWh]": register(HEAT_KW, 10**8), "V [m3]": volume_that_is_reset})
    assert "goes back" in heatclamp("verify", log, "--reference", "E", "--reference-volume", "V", code=2).stderr


def test_a_volume_that_was_reset_judges_no_flow(tmp_path):
    log = write_log(tmp_path, {"E [kWh]": register(HEAT_KW, 10**8, 0, -60), "V [m3]": volume_that_is_reset})
    result = invoke_json("verify", log, "--reference", "E", "--reference-volume", "V")
    assert result["flow"] is None
    assert "volume register goes back" in " ".join(result["warnings"])


def site_with_reference(folder, channel, counts):
    """Return a site with ten hours of samples, and these raw counts of its reference, one every 15 minutes."""
    (folder / "inline.toml").write_text(f'name = "inline"\n[channels]\nheat = {{ address = 0, {channel} }}')
    more = '[devices.inline]\nbus = "field"\nprofile = "inline.toml"\nunit = 7'
    site = make_site(folder, point='reference = "inline.heat"', more=more)
    fill_store(site, 10 * 3600, 30, load=constant_load(1, 90, 60))
    rows = [(JANUARY_MS + at * HOUR_MS // 4, struct.pack("<IB", count % 2**32, 0)) for at, count in enumerate(counts)]
    with create_store(site.state_dir) as store:
        store.references.add("p1", store.setups.get_or_add(site.point(None)), rows)
    return site


@pytest.mark.parametrize(
    ("channel", "step_kwh", "first", "steps"),
    [
        ('type = "u32", unit = "kWh"', 1, 10**8 - 2000, 10**8),
        ('type = "u32", unit = "GJ", scale = 0.001', KWH_PER_GJ / 1000, 10**8 - 2000, 10**8),
        ('type = "u32", unit = "kWh", scale = 0.25', 0.25, 2**32 - 2000, 2**32),
        ('type = "i32", unit = "Wh"', 0.001, 2**31 - 2_000_000, 2**32),
    ],
)
def test_the_points_reference(tmp_path, channel, step_kwh, first, steps):
    counts = [(first + int(HEAT_KW * quarter / 4 / step_kwh)) % steps for quarter in range(41)]
    site = site_with_reference(tmp_path, channel, counts)
    assert invoke_json("verify", "-c", site.path)["reference_kwh"] == pytest.approx(10 * HEAT_KW, abs=1)
    calibration = invoke_json("calibrate", "in-place", "-c", site.path)
    assert calibration["reference_kwh"] == pytest.approx(10 * HEAT_KW, abs=1)
    assert "unwrapped" in " ".join(calibration["warnings"])


def test_the_cooling_register_of_the_points_reference(tmp_path):
    names = "heat", "cooling"
    channels = (f'{name} = {{ address = {2 * at}, type = "u32", unit = "kWh" }}' for at, name in enumerate(names))
    (tmp_path / "inline.toml").write_text('name = "inline"\n[channels]\n' + "\n".join(channels))
    more = '[devices.inline]\nbus = "field"\nprofile = "inline.toml"\nunit = 7'
    site = make_site(tmp_path, point='reference = "inline.heat"', more=more)
    fill_store(site, 10 * 3600, 30, load=constant_load(1, 6, 12))
    shown = register(100, 10**8)
    rows = [(JANUARY_MS + at * 60_000, struct.pack("<IBIB", 77, 0, int(shown(at)), 0)) for at in range(0, 601, 15)]
    with create_store(site.state_dir) as store:
        store.references.add("p1", store.setups.get_or_add(site.point(None)), rows)
    assert invoke_json("verify", "-c", site.path)["reference_kwh"] == 1000


def test_a_volume_register_as_the_flow(tmp_path):
    """A draw of 2 m³ in the step of the rollover, and 1 m³ in each of the others."""
    volumes = {"Volume [m3]": lambda minute: f"{(99_969.37 + minute / 10 + (minute > 305)) % 100_000:.2f}"}
    (tmp_path / "log.csv").write_text(csv_text(volumes | {"supply": 90, "return": 60}, range(0, 601, 10)))
    result = invoke_json("replay", tmp_path / "log.csv")
    assert result["volume_m3"] == pytest.approx(61)
    assert "unwrapped" in " ".join(result["warnings"])
