"""The JSON of a notice, as docs/data.md describes it."""

import pytest

from heatclamp.common.alarms import Alarms
from heatclamp.config.alarm_kinds import DEVICE, FLAG_ALARMS
from heatclamp.daemon.outputs.notices.collector import ChangeCollector
from heatclamp.daemon.outputs.notices.messages import make_entry, make_notice, merge_notices, notice_document

from sites import JANUARY_MS, make_site

SILENT, WEAK = "device clamp1", "point p2: weak_signal"
ALARMS = {
    SILENT: (DEVICE, "clamp1", "No reply", "check the wiring"),
    WEAK: (FLAG_ALARMS["weak_signal"], "p2", "Weak", "Renew the gel"),
}


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path, points=2)


def first_notice(site, *seconds):
    """Return the first notice, when these alarms are active in one second after another, and the last ones stay."""
    now_s = 0
    alarms, collector = Alarms(lambda: now_s), ChangeCollector(10, {}, began_s=0, resumed_s=0)
    for now_s in range(60):
        active_keys = seconds[min(now_s, len(seconds) - 1)]
        for key, (kind, subject, cause, remedy) in ALARMS.items():
            if key in active_keys:
                alarms.raise_alarm(kind, cause, remedy, subject)
            else:
                alarms.clear(kind, subject)
        if changes := collector.take_due(now_s, *alarms.active_and_history()):
            return notice_document(make_notice([make_entry(change, site, JANUARY_MS) for change in changes]), site)
    return None


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (SILENT, {"level": "error", "point": "p1", "cause": "No reply", "remedy": "Check the wiring"}),
        (WEAK, {"level": "warning", "point": "p2", "cause": "Weak", "remedy": "Renew the gel"}),
    ],
)
def test_a_single_alarm_stands_at_the_top(site, key, expected):
    document = first_notice(site, [key])
    assert {name: document[name] for name in expected} == expected
    assert document["event"] == "began"
    assert document["alarm"] == key
    assert document["count"] == 1


def test_an_alarm_that_comes_and_goes_is_counted(site):
    document = first_notice(site, [SILENT], [], [SILENT], [], [SILENT])
    assert document["event"] == "flapping"
    assert document["times"] == 3


def test_a_digest_is_as_grave_as_its_worst_alarm_and_active_while_any_is(site):
    document = first_notice(site, [SILENT, WEAK], [WEAK])
    assert document["event"] == "digest"
    assert document["count"] == 2
    assert document["level"] == "error"
    assert document["active"] is True
    assert document["point"] is None
    assert sorted(document["points"]) == ["p1", "p2"]
    assert "2 alarms" in document["text"].splitlines()[0]


def test_a_digest_lists_200_alarms_and_counts_them_all(site):
    alarms = first_notice(site, [SILENT])["alarms"] * 250
    for notice in (
        make_notice(alarms),
        merge_notices([make_notice(alarms[:150]), make_notice(alarms[:100])]),
    ):  # the second is joined from some that waited
        document = notice_document(notice, site)
        assert document["count"] == 250
        assert len(document["alarms"]) == 200


def test_an_alarm_from_before_a_restart_ends_with_its_point(site):
    collector = ChangeCollector(0, {WEAK: "Weak", SILENT: "No reply", "clock": "is not set"}, began_s=0, resumed_s=0)
    entries = [make_entry(change, site, JANUARY_MS) for change in collector.take_due(1, {}, {})]
    assert [(entry["alarm"], entry["point"]) for entry in entries] == [("clock", None), (SILENT, "p1"), (WEAK, "p2")]
    assert entries[0]["remedy"].startswith("Set it or check NTP")
