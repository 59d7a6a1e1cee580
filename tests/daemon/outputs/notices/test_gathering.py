"""When notices go out, on a clock that the test turns."""

from heatclamp.common.alarms import Alarms
from heatclamp.config.alarm_kinds import DEVICE
from heatclamp.daemon.outputs.notices.collector import ChangeCollector


def notices(seconds, sounding, told=()):
    """`sounding` gives the devices that fail at each second. By its second, each notice's events."""
    now_s, found = 0, {}
    alarms, gathering = (
        Alarms(lambda: now_s),
        ChangeCollector(10, {DEVICE.key(name): "before" for name in told}, began_s=0, resumed_s=20),
    )
    for now_s in range(seconds):
        for name in sounding(now_s - 1) - sounding(now_s):
            alarms.clear(DEVICE, name)
        for name in sounding(now_s):
            alarms.raise_alarm(DEVICE, "broken", subject=name)
        if changes := gathering.take_due(now_s, *alarms.active_and_history()):
            found[now_s] = {one.history.alarm.subject: one.event for one in changes}
    return found


def test_an_alarm_is_told_when_it_begins_and_when_it_ends():
    assert notices(200, lambda at: {"a"} if 5 <= at < 60 else set()) == {15: {"a": "began"}, 70: {"a": "ended"}}


def test_a_hundred_units_that_fail_one_by_one_are_one_notice():
    found = notices(400, lambda at: {f"device {n}" for n in range(min(at, 100))})
    assert [len(one) for one in found.values()] == [100]


def test_a_flapping_alarm_is_told_once_an_hour_and_when_it_has_settled():
    found = notices(6000, lambda at: {"a"} if at % 4 < 2 and at < 5000 else set())
    assert found == {10: {"a": "flapping"}, 3620: {"a": "flapping"}, 5308: {"a": "ended"}}


def test_a_lasting_fault_soon_after_a_short_one_does_not_wait_for_the_hour():
    found = notices(1000, lambda at: {"a"} if at < 20 or at >= 100 else set())
    assert list(found.items())[-1] == (410, {"a": "began"})


def test_many_different_short_faults_are_spaced_out():
    assert len(notices(3600, lambda at: {f"device {at // 30}"} if at % 30 < 2 else set())) < 16


def test_after_a_restart_an_alarm_goes_on_in_silence_or_ends():
    assert notices(100, lambda at: {"a"} if at > 3 else set(), told="ab") == {30: {"b": "ended"}}
