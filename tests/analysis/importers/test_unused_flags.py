"""A flag that the user gives is obeyed or refused, and never ignored."""

import io

import polars as pl
import pytest

from heatclamp.common.errors import InputError

from logs import HEAT_KWH, PLAIN_COLUMNS, csv_text, format_minute, run_json
from prerequisites import ROOT
from sites import fill_store, invoke, make_site

LOG = csv_text(PLAIN_COLUMNS | {"air": 20.0, "saved": lambda minute: format_minute(minute + 1)})


def as_parquet(frame):
    frame.write_parquet(packed := io.BytesIO())
    return {"log.parquet": packed.getvalue()}


@pytest.mark.parametrize(
    ("flags", "command"),
    [
        ("--time-format dmy", "replay"),
        ("--time-format epoch", "replay"),
        ("--time-format elapsed-5min", "replay"),
        ("--time saved --time time", "replay"),
        ("--sheet Data", "replay"),
        ("--ambient air", "replay"),
        ("--flow ''", "replay"),
        ("--outdoor air", "verify"),
        ("--reference-volume-unit l", "verify"),
    ],
)
def test_a_flag_without_effect_on_a_text_file(replay, flags, command):
    assert f"{flags.split()[0]} has no effect, since " in replay(LOG, flags, command)


@pytest.mark.parametrize("flags", ["--encoding cp1250", "--time-format epoch"])
def test_a_flag_without_effect_on_parquet(replay, flags):
    files = as_parquet(pl.read_csv(LOG.encode(), try_parse_dates=True))
    assert f"{flags.split()[0]} has no effect, since " in replay(files, flags)


def test_a_format_for_one_number_does_not_read_a_date_in_columns(replay):
    columns = {"year,month,day,hour,minute": lambda minute: format_minute(minute, "%Y,%m,%d,%H,%M")} | PLAIN_COLUMNS
    assert "--time-format has no effect" in replay(csv_text(columns, time=None), "--time-format elapsed-5min")


def test_the_decimal_mark_of_text_in_parquet(replay):
    frame = pl.read_csv(LOG.encode()).with_columns(pl.lit("2,400").alias("flow [m3/h]"))
    assert replay(as_parquet(frame), "--decimal ,")["volume_m3"] == pytest.approx(4.8)


def test_a_third_temperature_unit(replay):
    assert "--temperature-unit: give one unit, or" in replay(LOG, "--temperature-unit C,C,F")


def test_a_meter_without_readings_is_not_replaced_by_another(replay):
    text = csv_text({"meter": "A"} | PLAIN_COLUMNS) + "".join(f"{format_minute(at)},B,,,\n" for at in (0, 5))
    assert "meter B has none of the readings in use" in replay(text, "--meter B")


def test_a_time_format_may_be_meant_for_one_of_the_files(replay):
    flow, *pair = ({name: of} for name, of in PLAIN_COLUMNS.items())
    files = {
        "flow.csv": csv_text(flow, time=lambda minute: format_minute(minute, "%d/%m/%Y %H:%M")),
        "t.csv": csv_text(pair[0] | pair[1]),
    }
    assert replay(files, "--time-format dmy")["heat_kwh"] == pytest.approx(HEAT_KWH, rel=2e-5)


def test_a_mappings_answer_that_is_not_needed_is_a_warning(replay, tmp_path):
    (tmp_path / "m.toml").write_text('time_format = "dmy"\n')
    (warning,) = replay(LOG, "--mapping m.toml")["warnings"]
    assert warning.startswith("the mapping's time_format has no effect")


def test_the_flags_of_the_weather(faults):
    line = "replay ten_days.csv --weather weather_station_name.csv"
    assert "--outdoor has no effect" in run_json(f"{line} --outdoor 3")
    assert "--weather-unit has no effect" in run_json(f"{line} --weather-unit ''")


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("verify", "--reference-volume-unit l"),
        ("calibrate in-place", "--reference-unit MWh"),
        ("calibrate in-place", "--reference-volume-unit l"),
    ],
)
def test_a_flag_without_effect_on_a_store(tmp_path, command, flags):
    site = make_site(tmp_path)
    fill_store(site, 10)
    assert f"{flags.split()[0]} has no effect" in run_json(f"{command} -c {site.path} --qp 15 {flags}")


def test_a_stores_register_in_no_unit_of_energy(tmp_path):
    site = make_site(tmp_path)
    fill_store(site, 10)
    assert "--reference-unit: is no unit of energy" in run_json(f"verify -c {site.path} --reference-unit m3")


@pytest.mark.parametrize("flags", ["--fluid water", "--flow-sensor-in supply"])
def test_a_flag_without_effect_on_a_playback(tmp_path, flags):
    (tmp_path / "log.csv").write_text(LOG)
    with pytest.raises(InputError, match=f"{flags.split()[0]} has no effect"):
        invoke(
            "simulate",
            "-c",
            make_site(tmp_path).path,
            "--play",
            tmp_path / "log.csv",
            "--duration",
            0.1,
            *flags.split(),
        )


def test_compare_passes_its_flags_on(replay):
    assert "--sheet has no effect" in run_json(f"compare {ROOT / 'examples/calibration/outlier.csv'} --sheet Data")
    assert "--sheet has no effect" in replay({"a.csv": LOG, "b.csv": LOG}, "--sheet Data", "compare")
