import logging

from heatclamp.daemon.alarms import Alarms


def test_something_that_comes_and_goes_does_not_flood_the_log(caplog):
    caplog.set_level(logging.INFO, "heatclamp")
    now_s = 0
    alarms = Alarms(lambda: now_s)
    for now_s in range(1500):
        if now_s % 2 == 0 or now_s > 700:
            alarms.sound("pump", "stuck", hold_s=600)
        else:
            alarms.clear("pump")
    assert caplog.messages == ["pump: stuck", "pump: mended"] * 2 + ["pump: stuck"]
    assert alarms.active() == {"pump": "stuck"}
