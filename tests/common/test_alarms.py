import logging

from heatclamp.common.alarms import Alarms
from heatclamp.config.alarm_kinds import STORE


def test_something_that_comes_and_goes_does_not_flood_the_log(caplog):
    caplog.set_level(logging.INFO, "heatclamp")
    now_s = 0
    alarms = Alarms(lambda: now_s)
    for now_s in range(1500):
        if now_s % 2 == 0 or now_s > 700:
            alarms.raise_alarm(STORE, "stuck", "free it")
        else:
            alarms.clear(STORE)
    assert caplog.messages == ["store: stuck; free it", "store: mended"] * 2 + ["store: stuck; free it"]
    assert alarms.active() == {"store": "stuck; free it"}
