"""A point and a period have one answer, whichever command, page or function is asked, and from whichever source."""

import csv
import json
import os
from datetime import UTC, timedelta
from typing import NamedTuple
from unittest import mock
from urllib.parse import urlencode

import pytest

from heatclamp.analysis import stored_totals
from heatclamp.common.errors import InputError
from heatclamp.config import DAY_MS, HOUR_MS, format_iso, to_datetime, to_epoch_ms

from histories import POWER_KW, STEP_MS, ZONE, RandomHistory
from scenarios import serving_page
from servers import fetch
from sites import invoke, invoke_json

SUMS = ("heat_kwh", "estimated_kwh", "estimated_u95_kwh", "missing_s")
COMPARED = (*SUMS, "heat_u95_kwh", "measured_s", "period_s", "period_state")


class Question(NamedTuple):
    """A point and a period, with the flags that name the period. Its ends are worked out apart from the product."""

    site: str
    point: str
    card: int
    start_ms: int
    end_ms: int
    flags: tuple


def random_question(history, kind):
    rng = history.rng
    run = rng.choice(history.runs)
    inside_ms = rng.randrange(run.start_ms + STEP_MS, run.end_ms + 1) - 1
    day = to_datetime(inside_ms, ZONE).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    if kind == "day":
        ends, flags = (day, day + timedelta(1)), ("--period", f"{day:%Y-%m-%d}")
    elif kind == "month":
        ends, flags = (day.replace(day=1), day.replace(day=1, month=day.month + 1)), ("--period", f"{day:%Y-%m}")
    else:
        step_ms = HOUR_MS if kind == "hours" else 60_000
        start_ms, end_ms = (inside_ms + sign * rng.randrange(2 * HOUR_MS, 3 * DAY_MS // 2) for sign in (-1, 1))
        ends = to_datetime(start_ms - start_ms % step_ms), to_datetime(end_ms - end_ms % step_ms)
        flags = "--from", ends[0].isoformat(), "--to", ends[1].isoformat()
    return Question(run.site, run.point, run.card, *(to_epoch_ms(end.astimezone(UTC)) for end in ends), flags)


def differences(answer, expected, keys=COMPARED):
    """Return both values of each key in which they differ by more than rounding."""
    return {key: (answer[key], expected[key]) for key in keys if answer[key] != pytest.approx(expected[key], abs=0.01)}


def fleet_row(question, *sources):
    result = invoke_json("fleet", *sources, *question.flags)
    assert [result["period"]["start"], result["period"]["end"]] == [
        format_iso(question.start_ms),
        format_iso(question.end_ms),
    ]
    (row,) = (row for row in result["points"] if (row["site"], row["point"]) == question[:2])
    return row | {"warnings": " ".join(result["warnings"])}


def exported_sums(question, what, *sources):
    flags = "--what", what, "--point", question.point, "--site", question.site, *question.flags
    rows = list(csv.DictReader(invoke("export", *sources, *flags).stdout.splitlines()))
    assert [row["start"] for row in rows[1:]] == [row["end"] for row in rows[:-1]]
    return {key: sum(float(row[key]) for row in rows) for key in SUMS}


def assert_commands_agree(question, expected, folder, *sources):
    flags = *sources, "--point", question.point, "--site", question.site, *question.flags
    answers = {
        "fleet": fleet_row(question, *sources),
        "statement": invoke_json("statement", *flags, "-o", folder / "statement.html"),
        "report": invoke_json("report", *flags, "-o", folder / "report.html")["points"][question.point],
    }
    for command, answer in answers.items():
        assert differences(answer, expected) == {}, command
    gained_kwh = answers["statement"]["at_end"]["heat_kwh"] - answers["statement"]["at_start"]["heat_kwh"]
    assert gained_kwh == pytest.approx(expected["heat_kwh"], abs=1e-6)
    for what in ("hourly", "daily", "monthly"):
        assert differences(exported_sums(question, what, *sources), expected, SUMS) == {}, what


def assert_is_true(history, question, answer, card=None):
    """Compare with the list of measured times. A step across a correction's end is partly corrected."""
    times = *question[:2], question.start_ms, question.end_ms, card
    assert answer["measured_s"] == pytest.approx(history.measured_s(*times), abs=0.01)
    assert answer["heat_kwh"] == pytest.approx(history.heat_kwh(*times), rel=3e-3, abs=5)
    assert answer["estimated_kwh"] <= 1.02 * POWER_KW * (answer["missing_s"] + 3600) / 3600


def check_one_card(history, question, archive, folder):
    """Ask all that reads a single store."""
    site = history.cards[question.card]
    expected = fleet_row(question, site.state_dir)
    assert_is_true(history, question, expected, question.card)
    assert differences(fleet_row(question, archive), expected) == {}

    # Python and the page take no site's name, so they are asked only where the period has no other.
    times = question.start_ms - DAY_MS, question.end_ms + DAY_MS, question.card
    other_site = {"north": "south", "south": "north"}[question.site]
    if not history.measured_s(other_site, question.point, *times):
        for source in (site.state_dir, archive):
            totals = stored_totals(source, question.point, to_datetime(question.start_ms), to_datetime(question.end_ms))
            keys = *SUMS, "heat_u95_kwh"
            assert differences(totals.as_dict(), expected, keys) == {}
    is_on_page = question.site == site.general.name or not history.measured_s(other_site, question.point, *times)
    if question.point in site.points and is_on_page:
        query = {"name": question.point} | {
            flag[2:]: value for flag, value in zip(*[iter(question.flags)] * 2, strict=True)
        }
        with serving_page(site) as url:
            view = json.loads(fetch(f"{url}api/history?{urlencode(query)}"))
            rows = list(csv.DictReader(fetch(f"{url}api/history.csv?{urlencode(query)}").splitlines()))
        assert differences(view["summary"], expected) == {}
        assert sum(view["bars"]["heat_kwh"]) == pytest.approx(expected["heat_kwh"], rel=1e-5)
        assert differences({key: sum(float(row[key]) for row in rows) for key in SUMS}, expected, SUMS) == {}

    flags = site.state_dir, "--point", question.point, "--site", question.site, *question.flags
    replayed = heatclamp_or_refusal("replay", *flags)
    if "is pruned" not in str(replayed):
        assert differences(replayed, expected) == {}
        assert replayed["settings"]["basis"] == "recorded"


def heatclamp_or_refusal(*arguments):
    try:
        return invoke_json(*arguments)
    except InputError as error:
        return str(error)


def check_the_bucket(history, question, expected, has_lost_hours):
    """The bucket agrees on whole hours, and says what it cannot tell."""
    bucket = "--influx", "-c", history.site.path
    answer = fleet_row(question, *bucket)
    if "lacks hours" in answer["warnings"]:
        assert has_lost_hours
        assert answer["heat_kwh"] < expected["heat_kwh"]
        return
    stores = [card.state_dir for card in history.cards]
    if "those that the period cuts are left out" in answer["warnings"]:
        assert question.start_ms % HOUR_MS or question.end_ms % HOUR_MS
        assert answer["heat_kwh"] == pytest.approx(expected["heat_kwh"] - POWER_KW, abs=POWER_KW + 5)
        return
    assert differences(answer, expected) == {}
    for what in ("hourly", "daily", "monthly"):
        assert differences(exported_sums(question, what, *bucket), expected, SUMS) == {}, what
    assert differences(fleet_row(question, stores[0], *bucket), expected) == {}
    if not has_lost_hours:
        add = "--add", f"{question.site}/{question.point}", *question.flags
        from_stores, from_bucket = (heatclamp_or_refusal("balance", *sources, *add) for sources in (stores, bucket))
        if isinstance(from_stores, dict):
            keys = "heat_kwh", "heat_u95_kwh", "hours"
            assert differences(from_bucket, from_stores, keys) == {}
            # A balance leaves out the hour at either end of the period, and of each gap.
            assert -0.01 < expected["heat_kwh"] - from_stores["heat_kwh"] < 10 * POWER_KW


def lose_lines(history, influxd, database):
    """Delete one day's line, and some hours of another day that was measured throughout. Return whether any hours."""
    run = history.rng.choice(history.runs)
    midnight = to_datetime(run.end_ms, ZONE).replace(hour=0, minute=0, fold=0)
    influxd.query(f"DELETE FROM heat_daily WHERE time = '{format_iso(to_epoch_ms(midnight))}'", database)
    days = influxd.query("SELECT measured_s FROM heat_daily WHERE measured_s >= 86400", database)
    if days:
        start_ms = history.rng.choice(days)["time"] + history.rng.randrange(4, 12) * HOUR_MS
        times = f"time >= '{format_iso(start_ms)}' AND time < '{format_iso(start_ms + 5 * HOUR_MS)}'"
        influxd.query(f"DELETE FROM heat_hourly WHERE {times}", database)
    return bool(days)


def check_status_and_verify(history):
    """`status` on the last day agrees with `fleet`, and `verify` with the statement."""
    site, run = history.site, history.runs[-2]
    with mock.patch("time.time", return_value=history.now_ms / 1000 - 1):
        status = invoke_json("status", "-c", site.path)["points"][history.point]
        day = to_datetime(history.now_ms - 1000, ZONE)
        for key, name in (("today", f"{day:%Y-%m-%d}"), ("this_month", f"{day:%Y-%m}")):
            rows = invoke_json("fleet", "-c", site.path, "--period", name)["points"]
            (row,) = (row for row in rows if (row["site"], row["point"]) == (run.site, run.point))
            assert differences(status[key], row) == {}
    times = [format_iso(run.start_ms + 1_000_000), format_iso(run.end_ms)]
    flags = "-c", site.path, "--point", run.point
    statement = invoke_json(
        "statement", *flags, "--from", times[0], "--to", times[1], "-o", site.path.with_suffix(".html")
    )
    readings = "--reading", f"{times[0]}=0", "--reading", f"{times[1]}={statement['heat_kwh']:.0f}"
    check = invoke_json("verify", *flags, *readings, "--reference-unit", "kWh")
    keys = "heat_kwh", "heat_u95_kwh"
    assert differences(check, statement, keys) == {}


def check_history(folder, seed, influxd, database, kinds):
    history = RandomHistory(folder, seed, influxd, database)
    stores, archives = [card.state_dir for card in history.cards], history.archives()
    has_lost_hours = False
    for index, kind in enumerate(kinds):
        if index == len(kinds) // 2:
            has_lost_hours = lose_lines(history, influxd, database)
        question = random_question(history, kind)
        print(history.order, question)  # shown if the test fails
        check_one_card(history, question, archives[question.card], folder)
        expected = fleet_row(question, *stores)
        assert_is_true(history, question, expected)
        sources = history.rng.choice([stores, archives, [*archives, *stores], [archives[0], stores[1]]])
        assert_commands_agree(question, expected, folder, *sources)
        check_the_bucket(history, question, expected, has_lost_hours)
    check_status_and_verify(history)


def test_random_periods_of_a_random_history_have_one_answer(tmp_path, influxd, database):
    check_history(tmp_path, 0, influxd, database, ["day", "minutes", "month", "hours"])


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, int(os.environ.get("HISTORIES", 4))))
def test_more_random_histories(tmp_path, influxd, database, seed):
    check_history(tmp_path, seed, influxd, database, ["day", "hours", "month", "minutes"] * 2)
