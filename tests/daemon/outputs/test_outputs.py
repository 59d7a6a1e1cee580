"""The Modbus server, MQTT and notices, against mbpoll, mosquitto, aiosmtpd and a web server."""

import asyncio
import contextlib
import email
import email.policy
import json
import logging
import math
import re
import signal
import socket
import struct
import subprocess
import time

import numpy as np
import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from heatclamp.cli.simulate import simulated_rig
from heatclamp.commissioning.checkup import check_site
from heatclamp.common.alarms import Alarms
from heatclamp.common.errors import InputError
from heatclamp.config import HOUR_MS, load_site
from heatclamp.daemon.point_alarms import LimitAlarms
from heatclamp.models.flags import FLAG_BITS
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant
from heatclamp.storage.store import NewSamples, append_samples, create_store

from prerequisites import ROOT, find_program
from servers import Mosquitto, ScriptedServer, fetch, free_port, make_private_ca, wait_for
from sites import (
    JANUARY_MS,
    daemon_running,
    fill_store,
    latest_block,
    make_site,
    metering,
    run_in_background,
    simulated_records,
    stored_samples,
    wait_for_samples,
    wait_until,
)

SERVER = '[modbus_server]\nlisten = "127.0.0.1:0"\n'
NAME = "Süd/+# =?utf-8?q?x?="


def edit_site(site, old, new):
    site.path.write_text(site.path.read_text().replace(old, new))
    return load_site(site.path)


async def mbpoll(daemon, *words, values=()):
    command = [
        find_program("mbpoll"),
        "-1",
        "-0",
        "-B",
        "-p",
        daemon.output("modbus_server").port,
        *words,
        "127.0.0.1",
        *values,
    ]
    process = await asyncio.to_thread(subprocess.run, list(map(str, command)), capture_output=True, text=True)
    return re.findall(r"^\[\d+\]:\s+(\S+)", process.stdout, re.MULTILINE) or process.stderr


async def test_mbpoll_reads_the_map_and_cannot_write(tmp_path):
    site = edit_site(
        make_site(tmp_path, 2, bus="timeout_s = 0.2", more=SERVER), "[points.p2]", "[points.p2]\nmodbus_unit = 9"
    )
    fill_store(site, 24 * 3600, 60, int(time.time() - 25 * 3600) * 1000, "steady")
    async with metering(site) as (rig, daemon):
        await wait_for_samples(site, 3, "p2")
        await asyncio.sleep(0.15)
        for table in ("3:float", "4:float"):
            values = list(map(float, await mbpoll(daemon, "-a", 9, "-t", table, "-r", 0, "-c", 6)))
            assert values == pytest.approx([515.18, 10.4, 15, 90, 60, 30], rel=0.03)
        assert "Illegal function" in await mbpoll(daemon, "-t", 4, "-r", 0, values=[1])
        assert "Illegal data address" in await mbpoll(daemon, "-t", 4, "-r", 67, "-c", 2)
        assert "Target device failed" in await mbpoll(daemon, "-a", 2, "-t", 4, "-r", 0)

        rig.devices["clamp1"].faults.silent = True
        await wait_for_samples(site, 2, kind="invalid_samples")
        await asyncio.sleep(0.15)
        words = bytes.fromhex(
            "".join(register[2:] for register in await mbpoll(daemon, "-t", "4:hex", "-r", 0, "-c", 68))
        )
    *values, age_s, status, alarms, flags, heat_kwh = struct.unpack_from(">7fHHQd", words)
    assert all(map(math.isnan, values))
    assert age_s > 0.1
    assert status == 1
    assert alarms == 1
    assert flags == 2
    assert (
        heat_kwh
        == latest_block(site).totals.heat_kwh
        == pytest.approx(sum(struct.unpack_from(">If", words, 112)), abs=1e-6)
    )


async def test_a_value_that_is_no_longer_renewed_turns_to_nothing(tmp_path, monkeypatch):
    async with metering(site := make_site(tmp_path)) as (_, daemon):
        await wait_until(lambda: daemon.snapshot().point_state("p1"))
        snapshot = daemon.snapshot()
    assert snapshot.point_state("p1")["power_kw"] == pytest.approx(515.18, rel=0.02)
    monkeypatch.setattr(time, "monotonic", lambda real=time.monotonic: real() + site.stale_after_s("p1"))
    assert snapshot.point_state("p1")["power_kw"] is None
    assert snapshot.point_state("p1")["is_old"] is True


def test_the_manual_has_the_flags_bits():
    text = (ROOT / "docs/data.md").read_text().partition("have these bits")[2]
    assert {
        name: 1 << int(bit) for bit, name in re.findall(r"(\d+) `([a-z_]+)`", text) if name in FLAG_BITS
    } == FLAG_BITS


async def test_one_heatclamp_reads_another_unless_it_is_a_stranger(tmp_path):
    first = make_site(
        tmp_path / "first", more=f'[modbus_server]\nlisten = "127.0.0.1:{(port := free_port())}"\nallow = "127.0.0.0/8"'
    )
    second = edit_site(make_site(tmp_path / "second", url=f"tcp://127.0.0.1:{port}"), ".r_", ".t_")
    second = edit_site(edit_site(second, "tuf2000", "heatclamp"), "surface = { ambient_c = 25 }", "")
    async with metering(first) as (_, daemon), daemon_running(second):
        await wait_for_samples(second, 3)
        for garbage in (b"\xff" * 300, b"\0\1\0\0\0\2\1\3", b"\0"):
            with socket.create_connection(("127.0.0.1", port)) as client:
                client.sendall(garbage)
        await wait_for_samples(second, 3)
        assert stored_samples(second)[-1]["power_kw"] == pytest.approx(515.18, rel=0.02)
        edit_site(first, "127.0.0.0/8", "192.0.2.7")
        daemon.reload()
        await wait_until(lambda: latest_block(second).latest_values["flags"] == ["link_down"])
        await wait_for_samples(second, 8, kind="invalid_samples")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('[modbus_server]\nlisten = "0.0.0.0:5502"', "needs a list of clients"),
        ("modbus_unit = 1\n" + SERVER, "points.p2.modbus_unit: p1 is unit 1 too"),
        ("[modbus_server]", "listen: missing"),
        ('[mqtt]\nurl = "mqtt://me:s3cret@host"', "must not carry a login"),
        ('[notify]\nurl = "htp://host/s3cret"', "not a web address"),
        ('[notify]\nignore = "devcie"', "did you mean device"),
        ("[notify]\ngather_s = 1", "names no destination"),
        ('[notify.mail]\nhost = "h"\nfrom = "a@h"\nto = "b@h\\nBcc: c@h"', "write a plain address"),
    ],
)
def test_settings_that_are_refused(tmp_path, more, message):
    with pytest.raises(InputError, match=message) as error:
        load_site(make_site(tmp_path, 2, more=more).path, for_daemon=True)
    assert "s3cret" not in str(error.value)


async def test_mqtt_with_tls_and_login_outlives_its_broker(tmp_path, monkeypatch, caplog):
    async def wait_for_retained(condition):
        for _ in range(60):
            if condition(messages := await asyncio.to_thread(broker.retained)):
                return messages
            await asyncio.sleep(0.1)
        raise AssertionError(messages)

    caplog.set_level(logging.DEBUG)
    state = "heatclamp/test/Süd%2F%2B%23 =?utf-8?q?x?=/state"
    with Mosquitto(tmp_path / "broker", is_secured=True) as broker:
        table = f'[mqtt]\nurl = "{broker.url}"\nusername = "box"\nhome_assistant = true\ninterval_s = 0.2\n'
        site = edit_site(make_site(tmp_path, 2, more=table), "points.p1", f"points.'{NAME}'")
        fill_store(site, 3 * 3600, 60, int(time.time() * 1000) - 4 * HOUR_MS, "steady", NAME)
        async with daemon_running(edit_site(site, "[site]", "[site]\ntrust_clock = true")):
            pass  # its stop closes the hours
        assert "mqtt.ca_file" in str((await check_site(site)).findings)
        site = edit_site(site, "[mqtt]", '[mqtt]\nca_file = "broker/ca.pem"')
        assert "refuses us" in str((await check_site(site)).findings)
        monkeypatch.setenv("HEATCLAMP_MQTT__PASSWORD", "s3cret")
        async with metering(site := load_site(site.path)) as (_, daemon):
            messages = await wait_for_retained(lambda messages: json.loads(messages.get(state, "{}")).get("power_kw"))
            assert messages["heatclamp/test/status"] == "online"
            assert json.loads(messages[state])["point"] == NAME
            assert json.loads(messages[state.replace("/state", "/hour")])["t_return_mean_c"] == pytest.approx(
                60, abs=0.1
            )
            configs = {
                topic: json.loads(text) for topic, text in messages.items() if topic.startswith("homeassistant/")
            }
            assert all(re.fullmatch(r"homeassistant/sensor/[\w-]+/[\w-]+/config", topic, re.ASCII) for topic in configs)
            (heat,) = (
                config for config in configs.values() if (config["name"], config["state_topic"]) == ("Heat", state)
            )
            assert heat["device_class"] == "energy"
            assert heat["state_class"] == "total"
            assert heat["unit_of_measurement"] == "kWh"
            assert len({config["unique_id"] for config in configs.values()}) == len(configs) == 16

            broker.process.kill()
            await wait_until(lambda: "mqtt" in daemon.alarms.active())
            await asyncio.to_thread(broker.start)
            await wait_for_retained(lambda latest: latest.keys() >= messages.keys())
            assert "mqtt" not in daemon.alarms.active()
            site.path.write_text(site.path.read_text().replace("points.p2", "points.p3").replace("= 0.2\n", "= 0.3\n"))
            daemon.reload()
            await wait_for_retained(
                lambda latest: "heatclamp/test/p3/state" in latest and not any("p2" in topic for topic in latest)
            )
        assert broker.retained()["heatclamp/test/status"] == "offline"
    assert "s3cret" not in caplog.text
    assert not any(b"s3cret" in path.read_bytes() for path in site.state_dir.iterdir())


def test_the_last_will(tmp_path):
    with Mosquitto(tmp_path / "broker") as broker:
        site = make_site(tmp_path, more=f'[mqtt]\nurl = "{broker.url}"')
        with run_in_background("run", "-c", site.path, stderr=subprocess.DEVNULL) as daemon:
            wait_for(lambda: "device clamp1" in broker.retained().get("heatclamp/test/alarms", ""))
            daemon.send_signal(signal.SIGKILL)
            wait_for(lambda: broker.retained()["heatclamp/test/status"] == "offline")


@contextlib.contextmanager
def mail_server(folder):
    """With STARTTLS and a login. Gives the table for it, and the mails so far."""
    mails = []

    class Handler:
        async def handle_DATA(self, server, session, envelope):
            mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    def authenticator(server, session, envelope, mechanism, login):
        return AuthResult(success=login.password == b"s3cret", handled=False)

    options = {"tls_context": make_private_ca(folder), "require_starttls": True, "auth_required": True}
    server = Controller(Handler(), "127.0.0.1", free_port(), authenticator=authenticator, **options)
    server.start()
    try:
        table = f'[notify.mail]\nhost = "127.0.0.1"\nport = {server.port}\nusername = "box"\n'
        yield table + 'from = "box@example.org"\nto = ["duty@example.org"]\n', mails
    finally:
        server.stop()


def posted_notices(server):
    return [json.loads(line) for line in server.accepted]


async def test_a_limit_reaches_a_person_once_by_web_and_by_mail(tmp_path, monkeypatch):
    with ScriptedServer() as web, mail_server(tmp_path) as (table, mails):
        secrets = {
            "notify_url": f"{web.url}/s3cret",
            "mail_password": "s3cret",
            "heartbeat_url": f"{web.url}/s3cret-beat",
        }
        for name, text in secrets.items():
            (tmp_path / name).write_text(text + "\n")
        monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
        more = f'[web]\nlisten = "127.0.0.1:0"\n[notify]\ngather_s = 0.2\nca_file = "ca.pem"\n{table}'
        site = make_site(tmp_path, point="limits = { t_return_max_c = 55, hold_s = 0.3 }", more=more)
        async with metering(site := edit_site(site, "points.p1", f"points.'{NAME}'")) as (_, daemon):
            await wait_until(lambda: web.accepted and mails)
            page = await asyncio.to_thread(fetch, daemon.web.url + "api/status")
        async with metering(site) as (_, daemon):  # the alarm goes on, and is not told again
            await wait_for_samples(site, 15, NAME)
            assert f"point {NAME}: t_return_max_c" in daemon.alarms.active()
            edit_site(site, "= 55", "= 65")
            daemon.reload()
            await wait_until(lambda: len(mails) == len(web.accepted) == 2)
        async with simulated_rig(site, "steady"):
            findings = (await check_site(site, sends_test=True)).findings
    began, ended, test = posted_notices(web)
    assert [notice["event"] for notice in (began, ended, test)] == ["began", "ended", "test"]
    assert began["site"] == "test"
    assert began["point"] == NAME
    assert began["remedy"][:16] == "Look for a valve"
    assert began["cause"] == "The return is above 55 °C, at 60.0 °C"
    assert mails[0]["Subject"] == f"test: point {NAME.replace('=?', '= ?')}: t_return_max_c began"
    assert len(mails) == 3
    assert began["cause"] in mails[0].get_content()
    assert [path for path, _, _ in web.requests].count("/s3cret-beat") == 3
    assert json.loads(page)["points"][NAME]["text"]["state"] == "return too hot"
    assert sum("it has taken a test" in finding.text for finding in findings) == 3
    assert "s3cret" not in page + str(findings)
    assert not any(b"s3cret" in path.read_bytes() for path in site.state_dir.iterdir())


async def test_a_dead_bus_is_one_digest_that_waits_through_a_restart(tmp_path):
    with ScriptedServer(lambda _: (503, {}, "s3cret")) as web:
        site = make_site(tmp_path, 100, interval_s=1, more=f'[notify]\nurl = "{web.url}/s3cret"\ngather_s = 1.2')
        async with daemon_running(site) as daemon:
            message = await wait_until(lambda: daemon.alarms.active().get("notify url"))
        web.script = lambda _: (204, {}, "")
        async with daemon_running(site) as daemon:
            await wait_until(lambda: web.accepted and len(daemon.alarms.active()) == 100)
            await asyncio.sleep(0.3)
    (digest,) = posted_notices(web)
    assert digest["event"] == "digest"
    assert digest["count"] == 100
    assert len(digest["points"]) == 100
    assert digest["id"] == json.loads(web.requests[0][2][0])["id"]
    assert "status 503" in message
    assert "s3cret" not in message


async def test_with_every_output_hung_the_polls_and_the_commits_go_on(tmp_path):
    """The listener takes each connection, and never says a word."""
    with socket.create_server(("127.0.0.1", 0)) as hung, contextlib.ExitStack() as clients:
        port = hung.getsockname()[1]
        more = f'{SERVER}[mqtt]\nurl = "mqtt://127.0.0.1:{port}"\n[notify]\ngather_s = 0\nurl = "http://127.0.0.1:{port}"\n'
        more += (
            f'heartbeat_url = "http://127.0.0.1:{port}"\n[notify.mail]\nhost = "127.0.0.1"\nport = {port}\nfrom = '
            '"a@h"\nto = "b@h"'
        )
        site = make_site(tmp_path, interval_s=0.5, point="limits = { t_return_max_c = 0, hold_s = 0 }", more=more)
        async with metering(site) as (_, daemon):
            for _ in range(20):  # they ask a lot, and read nothing
                client = clients.enter_context(
                    socket.create_connection(("127.0.0.1", daemon.output("modbus_server").port))
                )
                client.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 0, 68) * 2000)
            await wait_for_samples(site, 5)
            assert float((await mbpoll(daemon, "-t", "4:float", "-r", 0))[0]) == pytest.approx(515.18, rel=0.02)
            missed = daemon.poll_stats.missed
            hung.close()
    assert missed == 0
    assert latest_block(site).totals.invalid_samples == 0


async def test_time_without_data_is_a_limit(tmp_path):
    async with metering(site := make_site(tmp_path, bus="timeout_s = 0.1", point="limits.no_data_max_s = 1")) as (
        rig,
        daemon,
    ):
        await wait_for_samples(site, 25)
        assert daemon.alarms.active() == {}
        rig.devices["clamp1"].faults.silent = True
        await wait_until(lambda: "point p1: no_data_max_s" in daemon.alarms.active())
        rig.devices["clamp1"].faults.silent = False
        await wait_until(lambda: not daemon.alarms.active())


def test_a_limit_follows_a_reload_to_slower_polls(tmp_path):
    alarms = Alarms()
    limits = LimitAlarms(alarms)
    for interval_s in (1, 300):
        site = make_site(tmp_path, interval_s=interval_s, point="limits.t_return_max_c = 55")
        setup, time_s = site.points["p1"], interval_s * np.arange(5)
        _, records = simulated_records(setup, Plant(setup.settings, LOADS["steady"]), time_s)
        site.state_dir.mkdir(exist_ok=True)
        with create_store(site.state_dir) as store, store.transaction():
            new_samples = NewSamples(
                setup,
                store.setups.get_or_add(setup),
                (JANUARY_MS + 1000 * (time_s + interval_s)).tolist(),
                records,
                True,
            )
            limits.update(site, {"p1": list(append_samples(store, store.latest_block("p1"), new_samples))})
        assert ("point p1: t_return_max_c" in alarms.active()) == (interval_s == 300)
