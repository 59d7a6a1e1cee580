"""When notices go out, on a clock that the test turns."""

from heatclamp.common.alarms import Alarms
from heatclamp.config.alarm_kinds import DEVICE
from heatclamp.daemon.outputs.notices.collector import ChangeCollector


def collect_notices(seconds, failing_at, already_notified=()):
    """Return each notice's events by its second. `failing_at` gives the devices that fail at a second."""
    now_s, events_by_second = 0, {}
    alarms, collector = (
        Alarms(lambda: now_s),
        ChangeCollector(10, {DEVICE.key(name): "before" for name in already_notified}, began_s=0, resumed_s=20),
    )
    for now_s in range(seconds):
        for name in failing_at(now_s - 1) - failing_at(now_s):
            alarms.clear(DEVICE, name)
        for name in failing_at(now_s):
            alarms.raise_alarm(DEVICE, "broken", subject=name)
        if changes := collector.take_due(now_s, *alarms.active_and_history()):
            events_by_second[now_s] = {change.history.alarm.subject: change.event for change in changes}
    return events_by_second


def test_an_alarm_is_told_when_it_begins_and_when_it_ends():
    assert collect_notices(200, lambda at: {"a"} if 5 <= at < 60 else set()) == {15: {"a": "began"}, 70: {"a": "ended"}}


def test_a_hundred_units_that_fail_one_by_one_are_one_notice():
    notices = collect_notices(400, lambda at: {f"device {n}" for n in range(min(at, 100))})
    assert [len(events) for events in notices.values()] == [100]


def test_a_flapping_alarm_is_told_once_an_hour_and_when_it_has_settled():
    notices = collect_notices(6000, lambda at: {"a"} if at % 4 < 2 and at < 5000 else set())
    assert notices == {10: {"a": "flapping"}, 3620: {"a": "flapping"}, 5308: {"a": "ended"}}


def test_a_lasting_fault_soon_after_a_short_one_does_not_wait_for_the_hour():
    notices = collect_notices(1000, lambda at: {"a"} if at < 20 or at >= 100 else set())
    assert list(notices.items())[-1] == (410, {"a": "began"})


def test_many_different_short_faults_are_spaced_out():
    assert len(collect_notices(3600, lambda at: {f"device {at // 30}"} if at % 30 < 2 else set())) < 16


def test_after_a_restart_an_alarm_goes_on_in_silence_or_ends():
    assert collect_notices(100, lambda at: {"a"} if at > 3 else set(), already_notified="ab") == {30: {"b": "ended"}}
