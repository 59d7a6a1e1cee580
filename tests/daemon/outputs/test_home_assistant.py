"""What Home Assistant books when a total moves, by a model of its statistics that listens to mosquitto."""

import asyncio
import contextlib
import json
import shutil
import time
from itertools import pairwise

import pytest
from jinja2 import Template
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from heatclamp.config import HOUR_MS, load_site
from heatclamp.storage.store import create_store

from servers import Mosquitto
from sites import fill_store, invoke, latest_block, make_site, metering, wait_until

HOUR_KWH = 515.18
LIVE_KWH = 10  # more than the daemon measures in a test, and far less than any move of a total


class TotalSensor:
    """Home Assistant's sum for a sensor of the state class `total`, as `sensor/recorder.py` compiles it.

    The first state is the zero point. After that, each change counts with its sign. A `last_reset` that is not null and
    differs from the one before begins a new cycle, whose first state counts from 0.
    """

    def __init__(self):
        self.bookings = []
        self._state = self._last_reset = None

    def update(self, state, last_reset):
        is_new_cycle = last_reset is not None and last_reset != self._last_reset
        if self._state is not None:
            self.bookings.append(state if is_new_cycle else state - self._state)
        self._state, self._last_reset = state, last_reset or self._last_reset


class HomeAssistant:
    """A client that sets up the sensors of totals by discovery, and feeds them each state."""

    def __init__(self):
        self.sensors = {name: TotalSensor() for name in ("Heat", "Cooling", "Volume")}
        self.states = []
        self._configs = {}

    @contextlib.contextmanager
    def listening(self, broker):
        client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = self._on_message
        client.connect("127.0.0.1", broker.port)
        client.subscribe("#")
        client.loop_start()
        yield
        client.disconnect()
        client.loop_stop()

    def _on_message(self, _client, _data, message):
        if message.topic.endswith("/config"):
            config = json.loads(message.payload)
            self._configs[config["name"]] = config
        elif message.topic.endswith("/state"):
            state = json.loads(message.payload)
            for name, sensor in self.sensors.items():
                config = self._configs[name]
                value, last_reset = (
                    Template(config.get(key, "")).render(value_json=state)
                    for key in ("value_template", "last_reset_value_template")
                )
                sensor.update(float(value), None if last_reset in ("", "None") else last_reset)
            self.states.append(state)

    @property
    def booked_kwh(self):
        return sum(self.sensors["Heat"].bookings)

    @property
    def lowest_booking(self):
        return min(booking for sensor in self.sensors.values() for booking in sensor.bookings)

    async def wait_for_heat(self):
        """Wait until the published total has risen three more times."""
        first = len(self.states)
        await wait_until(lambda: sum(b["heat_kwh"] > a["heat_kwh"] for a, b in pairwise(self.states[first:])) >= 3)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "broker") as broker:
        yield broker


def meter_for_a_while(site, broker, home, meanwhile=None):
    """Run the daemon while Home Assistant listens."""

    async def run():
        async with metering(site):
            await home.wait_for_heat()
            if meanwhile:
                await asyncio.to_thread(meanwhile)
                await asyncio.sleep(0.5)
                await home.wait_for_heat()

    with home.listening(broker):
        asyncio.run(run())


@pytest.fixture
def site(tmp_path, broker):
    """A store that the daemon began, with two hours of heat. Its backup has the first."""
    table = f'[mqtt]\nurl = "{broker.url}"\nhome_assistant = true\ninterval_s = 0.1'
    site = make_site(tmp_path, site="trust_clock = true", more=table)
    start_ms = int(time.time() * 1000) - 3 * HOUR_MS
    fill_store(site, 3600, 30, start_ms, "steady")
    with create_store(site.state_dir) as store:
        store.notes.set("started", start_ms)
    invoke("backup", "-c", site.path, "-o", tmp_path / "backup.sqlite")
    fill_store(site, 3600, 30, start_ms + HOUR_MS + 60_000, "steady")
    return site


def restore(site, name="backup.sqlite"):
    invoke("restore", "-c", site.path, site.path.with_name(name), "--replace")


def lose_the_card(site, broker):
    shutil.rmtree(site.state_dir)


def restart_the_broker(site, broker):
    broker.stop()
    broker.start()


@pytest.mark.parametrize("mishap", [None, lose_the_card, restart_the_broker])
def test_a_restore_books_neither_negative_heat_nor_the_total_again(site, broker, mishap):
    meter_for_a_while(site, broker, home := HomeAssistant())
    booked_before_kwh = home.booked_kwh
    if mishap:
        mishap(site, broker)
    restore(site)
    meter_for_a_while(site, broker, home)
    assert home.lowest_booking >= 0
    assert booked_before_kwh < home.booked_kwh < LIVE_KWH
    assert home.states[-1]["heat_kwh"] == pytest.approx(HOUR_KWH, abs=LIVE_KWH)  # still the store's own total


def test_a_restore_that_is_undone_books_nothing_twice(site, broker):
    meter_for_a_while(site, broker, home := HomeAssistant())
    invoke("backup", "-c", site.path, "-o", site.path.with_name("newer.sqlite"))
    for name in ("backup.sqlite", "newer.sqlite"):
        restore(site, name)
        meter_for_a_while(site, broker, home)
    assert home.lowest_booking >= 0
    assert home.booked_kwh < LIVE_KWH


def test_a_new_store_counts_from_0_and_the_old_one_is_not_booked_when_it_comes_back(site, broker):
    meter_for_a_while(site, broker, home := HomeAssistant())
    booked_before_kwh = home.booked_kwh
    lose_the_card(site, broker)
    meter_for_a_while(site, broker, home)
    assert home.booked_kwh - booked_before_kwh == pytest.approx(home.states[-1]["heat_kwh"])
    restore(site)
    meter_for_a_while(site, broker, home)
    assert home.lowest_booking >= 0
    assert home.booked_kwh < LIVE_KWH


def test_a_correction_and_its_undoing_while_the_daemon_runs(site, broker):
    def correct(offset_k):
        path = site.path.with_name("corrected.toml")
        path.write_text(site.path.read_text().replace("[mqtt]", f"supply_sensor.offset_k = {offset_k}\n[mqtt]"))
        invoke("correct", "-c", load_site(path).path, "--from", "2020-01-01", "--reason", "a test", "--apply")
        totals_kwh.append(latest_block(site).totals.heat_kwh)

    home, totals_kwh = HomeAssistant(), []
    meter_for_a_while(site, broker, home, lambda: correct(3))
    meter_for_a_while(site, broker, home, lambda: correct(0))
    assert totals_kwh == pytest.approx([1.8 * HOUR_KWH, 2 * HOUR_KWH], abs=LIVE_KWH)  # 3 K of 30
    assert home.lowest_booking >= 0
    assert home.booked_kwh < LIVE_KWH


def test_a_damaged_file_of_counters_is_passed_over(site, broker):
    (site.state_dir / "mqtt-counters.json").write_text('{"heatclamp/test/p1/state": {"totals": 5')
    meter_for_a_while(site, broker, home := HomeAssistant())
    assert home.states[-1]["heat_counter_kwh"] == home.states[-1]["heat_kwh"]
