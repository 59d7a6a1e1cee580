"""Times that need --time-format: digits without marks, fields in columns, and logs with no time at all."""

import pytest

from logs import HEAT_KWH, MINUTES, PLAIN_COLUMNS, csv_text, format_minute, run_json

EXACT_HEAT = pytest.approx(HEAT_KWH, rel=2e-5)
CAMPBELL = "--time 2 --time 3 --time 4 --time-format '%Y %j %H%M' --flow 5 --supply 6 --return 7 --flow-unit l/min"
TO_MIDNIGHT = 12 * 60  # moves the made-up log to 23:00


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        ("clock_hhmm.csv --time-format %H%M", "1970-01-01T10:40:00.000Z"),
        (f"year_day_hhmm.dat {CAMPBELL}", "2026-02-09T09:40:00.000Z"),
        ("no_time.csv --time-format elapsed-5min", "1970-01-01T00:00:00.000Z"),
    ],
)
def test_one_hour_with_three_kinds_of_time(faults, arguments, start):
    result = run_json(f"replay {arguments}")
    assert result["heat_kwh"] == pytest.approx(8.339, rel=1e-3)  # by IAPWS-95, which is 0.03 % above IF97 here
    assert result["start"] == start


@pytest.mark.parametrize(("name", "answer"), [("clock_hhmm.csv", "%H%M"), ("no_time.csv", "elapsed-5min")])
def test_without_the_flag_it_is_asked_for(faults, name, answer):
    assert f"give --time-format FORMAT\n    {answer} " in run_json(f"replay {name}")


@pytest.mark.parametrize(
    ("pattern", "spell"),
    [("%H%M", int), ("%H%M", float), ("%H%M%S", int), ("%H.%M", str), ("%I:%M %p", str), ("%d%m%y%H%M", int)],
)
def test_a_clock_runs_through_midnight_without_its_leading_zeros(replay, pieces, pattern, spell):
    text = csv_text(PLAIN_COLUMNS, time=lambda at: str(spell(format_minute(at + TO_MIDNIGHT - 9 * 1440, pattern))))
    assert replay(text, f"--time-format '{pattern}'")["heat_kwh"] == EXACT_HEAT


@pytest.mark.parametrize("pattern", ["%Y %j %H%M", "%Y,%j,%H%M"])
def test_2400_ends_the_day(replay, pattern):
    def fields(minute):
        return "2026.0,15.0,2400.0" if minute == 60 else format_minute(minute + TO_MIDNIGHT, "%Y,%-j,%-H%M")

    text = csv_text({"year,day,clock": fields} | PLAIN_COLUMNS, time=None)
    result = replay(text, f"--time year --time day --time clock --time-format '{pattern}'")
    assert result["samples"] == 25
    assert result["heat_kwh"] == EXACT_HEAT


def test_the_order_of_a_dates_columns_is_obeyed(replay):
    text = csv_text({"a,b,c,d,e": lambda at: format_minute(at, "%d,%m,%y,%H,%M")} | PLAIN_COLUMNS, time=None)
    flags = "--time a --time b --time c --time d --time e --time-format dmy"
    assert replay(text, flags)["start"] == "2026-01-15T11:00:00.000Z"


def test_a_failed_row_is_a_step_and_an_empty_line_is_none(replay, pieces):
    header, *rows = csv_text(PLAIN_COLUMNS, time=None).splitlines()
    text = "\n".join([header, *rows[:5], "NaN,NaN,NaN", *rows[6:9], "", header, *rows[9:], "End of export", ""])
    result = replay(text, "--time-format elapsed-5min")
    assert result["end"] == "1970-01-01T02:00:00.000Z"
    assert result["samples"] == 24


def test_rows_of_several_meters_are_not_numbered(replay):
    text = csv_text({"meter": lambda minute: "AB"[minute % 2]} | PLAIN_COLUMNS, time=None)
    assert "has no time, and its rows are of several meters" in replay(text, "--time-format elapsed-5min")


@pytest.mark.parametrize("spelling", ["%Y.%m.%d. %H:%M", "%d.%m.%Y. %H:%M:%S", "%Y.%m.%d.,%H:%M"])
def test_a_date_that_ends_with_a_dot(replay, spelling):
    names = "date,time" if "," in spelling else "time"
    result = replay(csv_text({names: lambda minute: format_minute(minute, spelling)} | PLAIN_COLUMNS, time=None))
    assert result["start"] == "2026-01-15T11:00:00.000Z"
    assert result["heat_kwh"] == EXACT_HEAT


@pytest.mark.parametrize(
    ("spelling", "flags"),
    [("%a %b %d %H:%M:%S %Y", ""), ("%Y年%m月%d日 %H:%M", ""), ("%Y/%j %Hh%M", "--time-format '%Y/%j %Hh%M'")],
)
def test_first_rows_without_values_are_no_header(replay, spelling, flags):
    header, *rows = csv_text(PLAIN_COLUMNS, MINUTES, lambda minute: format_minute(minute, spelling)).splitlines()
    failed = [f"{format_minute(minute, spelling)},open,short,offline" for minute in (-10, -5)]
    assert replay("\n".join([header, *failed, *rows, ""]), flags)["heat_kwh"] == EXACT_HEAT
