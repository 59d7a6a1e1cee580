"""The names of periods, against ends that are read off a calendar. It is Monday, 26 October 2026, 00:30 in Berlin."""

from datetime import UTC, datetime

import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import Window, format_iso, parse_window

NOW = datetime(2026, 10, 25, 23, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("names", "start", "end"),
    [
        (["2026", "this-year"], "2025-12-31T23", "2026-12-31T23"),
        (["last-year"], "2024-12-31T23", "2025-12-31T23"),
        (["2026-10", "10.2026", "10/2026", "this-month", " This Month "], "2026-09-30T22", "2026-10-31T23"),
        (["2026-9", "last-month", "LAST_MONTH"], "2026-08-31T22", "2026-09-30T22"),
        (["this-week", "2026-W44"], "2026-10-25T23", "2026-11-01T23"),
        (["last-week"], "2026-10-18T22", "2026-10-25T23"),
        (["today", "Heute", "2026-10-26", "26.10.2026", "26.10.26"], "2026-10-25T23", "2026-10-26T23"),
        (["yesterday"], "2026-10-24T22", "2026-10-25T23"),
        (["2026-03-29"], "2026-03-28T23", "2026-03-29T22"),
        (["2024-02"], "2024-01-31T23", "2024-02-29T23"),
    ],
)
def test_a_period_follows_the_sites_calendar(names, start, end):
    for name in names:
        assert [format_iso(at_ms)[:13] for at_ms in parse_window(name, None, None, "Europe/Berlin", NOW)] == [
            start,
            end,
        ]


def test_a_day_may_lack_its_midnight():
    """Chile's clocks go from 24:00 to 01:00 on 6 September 2026."""
    by_name = parse_window("2026-09-06", None, None, "America/Santiago")
    assert by_name.length_s == 23 * 3600
    assert parse_window(None, "2026-09-06", "2026-09-07", "America/Santiago") == by_name


@pytest.mark.parametrize(
    "name", ["", "2026-13", "2026-02-30", "last-day", "2026-01-15 08:00", "next-month", "9" * 5000]
)
def test_an_unknown_name_lists_the_known_ones(name):
    with pytest.raises(InputError, match=r"--period: cannot read .*yesterday"):
        parse_window(name, None, None, "UTC")


@pytest.mark.parametrize("name", ["0001", "9999-12"])
def test_a_far_year_is_refused(name):
    with pytest.raises(InputError, match="check the year"):
        parse_window(name, None, None, "UTC")


def test_a_period_does_not_go_with_its_ends():
    with pytest.raises(InputError, match="leave out --from and --to"):
        parse_window("2026", None, "2026-02", "UTC")


def test_a_window_without_others_that_overlap_and_reach_beyond_it():
    others = [Window(50, 70), Window(90, 120), Window(-10, 10), Window(40, 60), Window(130, 140)]
    assert Window(0, 100).without(others) == [Window(10, 40), Window(70, 90)]
