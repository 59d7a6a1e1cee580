"""Rows that share a time but differ are other meters, until something else explains them."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from logs import HEAT_KWH, MINUTES, PLAIN_COLUMNS, csv_text, flow_m3h, format_minute, heat_kwh, run_json

THREE_METERS = (Path(__file__).with_name("faults") / "three_meters_long.csv").read_text("utf-8")
HEATS_KWH = pytest.approx([34.35, 37.49, 40.78], rel=1e-3)


def heats_kwh(result):
    return [point["heat_kwh"] for point in result["points"].values()]


def by_address(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *sorted(rows, key=lambda row: row.split(",")[2]), ""])


def long_text(minutes, time=format_minute, **keys):
    """Return the made-up log as a long file. `keys` gives further columns as functions of the minute."""
    rows = [
        ",".join(map(str, [time(minute), *(of(minute) for of in keys.values()), name, value_of(minute)]))
        for minute in minutes
        for name, value_of in PLAIN_COLUMNS.items()
    ]
    return "\n".join([",".join(["time", *keys, "name", "value"]), *rows, ""])


def test_a_long_file_of_three_meters(faults):
    assert "column Adr names 3 meters; give --meter" in run_json("replay three_meters_long.csv")
    assert run_json("replay three_meters_long.csv --meter 12")["heat_kwh"] == pytest.approx(37.49, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        THREE_METERS.replace("Adr", "x"),
        THREE_METERS.replace("Wert", "Zahl"),
        by_address(THREE_METERS),
        THREE_METERS.replace(",11,", ",WMZ-a,").replace(",12,", ",WMZ-b,").replace(",13,", ",WMZ-c,"),
    ],
    ids=["unknown name", "unknown name of the values", "one after the other", "text"],
)
def test_the_meters_column_is_found(replay, text):
    assert "names 3 meters; give --meter" in replay(text)
    assert heats_kwh(replay(text, "--meter all")) == HEATS_KWH


def test_series_that_are_named_with_their_meter_need_no_meter(replay):
    text = (
        THREE_METERS.replace(",11,", ",A,")
        .replace(",12,", ",B,")
        .replace(",13,", ",C,")
        .replace("Beschreibung", "Name")
    )
    flags = "--flow 'B volume flow' --supply 'B flow temperature' --return 'B return temperature'"
    assert replay(text, flags)["heat_kwh"] == pytest.approx(37.49, rel=1e-3)


def test_a_row_that_names_no_meter_is_given_to_none(replay):
    result = replay(THREE_METERS.replace(",11,", ",,", 1), "--meter 12")
    assert result["heat_kwh"] == pytest.approx(37.49, rel=1e-3)
    assert "log.csv has rows that name no meter, and they are left out" in result["warnings"]


def test_a_garbled_meter_is_named(replay):
    assert "meter NaN has no temperatures" in replay(THREE_METERS.replace(",11,", ",NaN,", 1), "--meter all")


def test_meters_that_no_column_names_are_refused(replay, pieces):
    rows = (line.split(",") for line in THREE_METERS.splitlines())
    text = "".join(",".join([*row[:2], *row[3:]]) + "\n" for row in rows)
    assert "different values (line 5, 8, " in replay(text)


@pytest.mark.parametrize("minutes", [MINUTES, range(0, 1440, 60)], ids=["for two hours", "once an hour"])
def test_a_second_meter_in_a_part_of_the_log_is_refused(replay, minutes):
    other = csv_text(PLAIN_COLUMNS | {"flow [m3/h]": lambda minute: 1.5 * flow_m3h(minute)}, minutes)
    text = csv_text(PLAIN_COLUMNS, range(0, 1440, 5)) + other.partition("\n")[2]
    assert "as two meters would" in replay(text)


@pytest.mark.parametrize("write", [lambda *more: csv_text(PLAIN_COLUMNS, *more), long_text], ids=["wide", "long"])
def test_the_hour_that_autumn_repeats_is_one_meter(replay, write):
    def local_time(minute):
        moment = datetime(2026, 10, 24, 22, tzinfo=UTC) + timedelta(minutes=minute)
        return f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M}"

    minutes = range(0, 360, 5)
    text = write(minutes, local_time)
    assert replay(text, "--timezone Europe/Berlin")["heat_kwh"] == pytest.approx(heat_kwh(minutes), rel=2e-5)
    assert "give --timezone" in " ".join(replay(text)["warnings"])


def test_exports_that_overlap_and_round_differently_are_one_meter(replay):
    rounded = {name: lambda minute, of=of: round(of(minute), 3) for name, of in PLAIN_COLUMNS.items()}
    first, second = csv_text(PLAIN_COLUMNS, MINUTES[:22]), csv_text(rounded, MINUTES[2:])
    assert replay({"a.csv": first, "b.csv": second})["heat_kwh"] == pytest.approx(HEAT_KWH, rel=1e-4)


@pytest.mark.parametrize(
    "key", [lambda minute: 4711 + (minute > 50), lambda minute: minute], ids=["exchanged", "counts"]
)
def test_a_long_file_whose_numbers_do_not_overlap_is_one_meter(replay, key):
    assert replay(long_text(MINUTES, id=key))["heat_kwh"] == pytest.approx(HEAT_KWH, rel=2e-5)
