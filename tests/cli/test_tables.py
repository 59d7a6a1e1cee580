"""The options of a table. A point in Berlin meters 515.18 kW from 24 to 26 October 2026, when the clocks go back."""

import csv
from datetime import UTC, datetime

import polars as pl
import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import to_epoch_ms

from scenarios import close_past_periods
from sites import export_rows, fill_store, invoke, make_site
from spreadsheet import open_in_calc

KW = 515.18
NAME = "=SUM(1;2) <b>"
DAY = "--period", "2026-10-25"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = make_site(tmp_path_factory.mktemp("tables"), name=NAME, interval_s=600, site='timezone = "Europe/Berlin"')
    fill_store(site, 60 * 3600, 600, to_epoch_ms(datetime(2026, 10, 24, tzinfo=UTC)), "steady")
    close_past_periods(site)
    return site


def exported(site, *flags):
    return (
        invoke("export", "-c", site.path, "--what", "hourly", *DAY, *flags)
        .stdout_bytes.decode("utf-8-sig")
        .splitlines()
    )


@pytest.mark.parametrize(
    ("flags", "labels"),
    [
        ([], ["2026-10-24T22:00:00.000Z", "2026-10-25T00:00:00.000Z", "2026-10-25T01:00:00.000Z"]),
        (
            ["--local-time"],
            ["2026-10-25T00:00:00.000+02:00", "2026-10-25T02:00:00.000+02:00", "2026-10-25T02:00:00.000+01:00"],
        ),
        (["--lang", "de"], ["24.10.2026 22:00:00", "25.10.2026 00:00:00", "25.10.2026 01:00:00"]),
        (["--german"], ["25.10.2026 00:00:00", "25.10.2026 02:00:00 +02:00", "25.10.2026 02:00:00 +01:00"]),
    ],
)
def test_language_and_local_time_are_separate_and_no_two_rows_share_a_label(site, flags, labels):
    _, *starts = exported(site, "--columns", "start", *flags)
    assert len(set(starts)) == 25
    assert [starts[index] for index in (0, 2, 3)] == labels


def test_columns_unit_and_rounding(site):
    flags = "--columns", "Heat_kWh, local_date", "--columns", "heat_u95_gj;site", "--unit", "gj", "--decimals", "1"
    assert exported(site, *flags)[:2] == ["heat_gj,local_date,heat_u95_gj,site", f"1.9,2026-10-25,0.0,'{NAME}"]
    assert exported(site, *flags, "--lang", "de")[1] == f'1,9;2026-10-25;0;"\'{NAME}"'


def test_fleet_has_the_same_options(site, tmp_path):
    flags = "--german", "--unit", "MWh", "--decimals", "1", "--columns", "point,start,end,heat_kwh,period_state"
    invoke("fleet", "-c", site.path, *DAY, *flags, "-o", tmp_path / "fleet.csv")
    lines = (tmp_path / "fleet.csv").read_text("utf-8-sig").splitlines()
    assert lines == ["point;start;end;heat_mwh;period_state", "p1;25.10.2026 00:00:00;26.10.2026 00:00:00;12,9;ok"]
    invoke("fleet", "-c", site.path, *DAY, "-o", tmp_path / "plain.csv")
    (row,) = csv.DictReader((tmp_path / "plain.csv").read_text().splitlines())
    assert row["has_safe_u95"] == "False"


def test_parquet_takes_the_options_that_apply_to_it(site, tmp_path):
    exported(site, "--local-time", "--unit", "MWh", "-o", tmp_path / "hours.parquet")
    frame = pl.read_parquet(tmp_path / "hours.parquet")
    assert frame["start"][0].isoformat() == "2026-10-25T00:00:00+02:00"
    assert frame["heat_mwh"].sum() == pytest.approx(25 * KW / 1000, rel=2e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["export", "--columns", "heat_kw"], "there is no column heat_kw; did you mean heat_kwh"),
        (["export", "--columns", ","], "name at least one"),
        (["export", "--german", "--lang", "en"], "short for --lang de"),
        (["export", "--what", "raw", "--decimals", "1"], "leave them out for a raw export"),
        (["export", "--what", "raw", "-o", "raw.xlsx"], "a raw export is CSV or Parquet"),
        (["export", "--influx"], "the others need a store"),
        (["fleet", "--unit", "MWh"], "give -o FILE.csv"),
        (["fleet", "--decimals", "1", "-o", "fleet.html"], "give -o FILE.csv"),
    ],
)
def test_an_option_is_obeyed_or_refused(site, tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        invoke(*flags, "-c", site.path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("what", ["samples", "hourly"])
def test_a_table_too_long_for_a_sheet_is_refused(site, tmp_path, monkeypatch, what):
    monkeypatch.setattr("heatclamp.ui.table_files.MAX_WORKBOOK_ROWS", 20)
    with pytest.raises(InputError, match="at most 20 rows"):
        invoke("export", "-c", site.path, "--what", what, "-o", tmp_path / "long.xlsx")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
@pytest.mark.parametrize(("name", "flags"), [("hours.csv", ["--german"]), ("hours.xlsx", ["--local-time"])])
def test_a_spreadsheet_finds_numbers_dates_and_text(site, tmp_path, name, flags):
    exported(site, *flags, "-o", tmp_path / name)
    rows = open_in_calc(tmp_path / name)
    plain = export_rows(site, "hourly", *DAY)
    assert sum(row["heat_kwh"] for row in rows) == pytest.approx(
        sum(float(row["heat_kwh"]) for row in plain), rel=1e-12
    )
    assert [rows[index]["start"].isoformat() for index in (0, -1)] == ["2026-10-25T00:00:00", "2026-10-25T23:00:00"]
    assert len({(row["start"], row.get("utc_offset")) for row in rows}) == 25
    assert rows[0]["site"].removeprefix("'") == NAME
