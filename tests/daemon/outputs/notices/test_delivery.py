"""A notice arrives, or an alarm says that it has not. Against a web server, aiosmtpd and mosquitto."""

import asyncio
import contextlib
import json
import shutil
import signal
import socket
import threading
import time

import pytest
from aiosmtpd.controller import Controller

from heatclamp.cli.simulate import simulated_rig
from heatclamp.commissioning.checkup import check_site
from heatclamp.config import load_site
from heatclamp.daemon.outputs.notices.messages import make_notice, make_test_entry
from heatclamp.daemon.outputs.notices.notice_queue import NoticeQueue
from heatclamp.daemon.outputs.notices.transports import DeliveryFailure

from prerequisites import ROOT
from servers import Mosquitto, ScriptedServer, free_port
from sites import daemon_running, make_site, metering, wait_for_samples, wait_until

EMPTY, EMPTY_PIPE = "point p1: empty_pipe", 1 << 3


def webhook_table(web):
    return f'[notify]\nurl = "{web.url}"\ngather_s = 0\n'


def notified_events(web, key):
    return [entry["event"] for line in web.accepted for entry in json.loads(line)["alarms"] if entry["alarm"] == key]


async def test_no_alarm_ends_while_the_meter_is_silent_or_the_daemon_is_down(tmp_path, monkeypatch):
    monkeypatch.setattr("heatclamp.config.Site.stale_after_s", lambda *_: 0.1)
    with ScriptedServer() as web:
        site = make_site(tmp_path, bus="timeout_s = 0.1", more=webhook_table(web))
        async with simulated_rig(site, "steady") as rig:
            faults = rig.devices["clamp1"].faults
            faults.raw["errors"] = EMPTY_PIPE
            async with daemon_running(site) as daemon:
                await wait_until(lambda: notified_events(web, EMPTY))
                faults.silent = True
                await wait_until(lambda: notified_events(web, "device clamp1"))
                await wait_for_samples(site, 4, kind="invalid_samples")
                assert EMPTY in daemon.alarms.active()
            async with daemon_running(site) as daemon:
                await wait_for_samples(site, 6, kind="invalid_samples")
                assert EMPTY in daemon.alarms.active()
                assert notified_events(web, EMPTY) == ["began"]
                faults.silent, faults.raw = False, {}
                await wait_until(lambda: len(notified_events(web, EMPTY)) == 2)
    ended = next(
        entry for line in web.accepted[::-1] for entry in json.loads(line)["alarms"] if entry["alarm"] == EMPTY
    )
    assert ended["event"] == "ended"
    assert ended["times"] == 0


async def test_standing_water_does_not_end_an_alarm_that_takes_flow_to_see(tmp_path):
    site = make_site(tmp_path)
    site.path.write_text(
        site.path.read_text().replace("surface = { ambient_c = 25 }", "checks.fast_change_k_min = 1e4")
    )
    async with metering(site := load_site(site.path)) as (rig, daemon):
        raw = rig.devices["clamp1"].faults.raw
        raw.update(r_supply=123.24, r_return=134.71)
        swapped = await wait_until(lambda: daemon.alarms.active().get("point p1: swapped"))
        raw["flow"] = 0
        await wait_for_samples(site, 15)
        assert daemon.alarms.active()["point p1: swapped"] == swapped


@pytest.mark.parametrize("longest", [4096, 700])
async def test_twenty_dead_meters_reach_a_receiver_that_takes_little(tmp_path, longest):
    with ScriptedServer(lambda lines: (400 if len(lines[0]) > longest else 204, {}, "")) as web:
        site = make_site(tmp_path, 20, interval_s=1, more=webhook_table(web).replace("= 0", "= 1.2"))
        async with daemon_running(site) as daemon:
            await wait_until(lambda: web.accepted)
            assert "notify url" not in daemon.alarms.active()
    first_attempt, delivered = json.loads(web.requests[0][2][0]), json.loads(web.accepted[0])
    assert len(first_attempt["alarms"]) == 20
    assert len(first_attempt["text"]) < 2000
    assert delivered["count"] == 20
    assert delivered["id"] == first_attempt["id"]
    assert ("device clamp1 began" if longest > 2000 else "see heatclamp status") in delivered["text"]


@pytest.mark.parametrize("status", [400, 500])
async def test_a_notice_that_is_refused_in_every_form_lets_the_next_pass(tmp_path, status):
    with ScriptedServer(lambda lines: (status if '"active": true' in lines[0] else 204, {}, "")) as web:
        async with metering(make_site(tmp_path, more=webhook_table(web))) as (rig, daemon):
            rig.devices["clamp1"].faults.raw["errors"] = EMPTY_PIPE
            assert f"status {status}" in await wait_until(lambda: daemon.alarms.active().get("notify url"))
            rig.devices["clamp1"].faults.raw.clear()
            await wait_until(lambda: notified_events(web, EMPTY) == ["ended"])
            web.script = lambda _: (204, {}, "")
            await wait_until(lambda: "notify url" not in daemon.alarms.active())
    assert notified_events(web, EMPTY) == ["ended"]  # a late "began" would be the receiver's last word


def test_a_notice_overtakes_only_what_is_refused_once_more_and_takes_only_its_own_alarms():
    of_a, of_b = (make_test_entry(0) | {"alarm": name} for name in "ab")
    first, second = make_notice([of_a, of_b]), make_notice([of_a])
    queue, refusal = NoticeQueue([first]), DeliveryFailure("refused", "", is_payload_rejected=True)
    queue.record_failure(first, refusal, now_s=0)
    queue.add(second)
    assert queue.next_due(0.1) == first
    queue.record_failure(first, refusal, now_s=0.1)
    assert queue.next_due(0.2) == second
    queue.record_delivery(second)
    assert queue.next_due(9)["entries"] == [of_b]
    assert queue.failure == refusal


async def test_retry_after_is_heeded(tmp_path):
    times_s = []

    def busy_at_first(_):
        times_s.append(time.monotonic())
        return (429, {"Retry-After": "3"}, "") if len(times_s) == 1 else (204, {}, "")

    with ScriptedServer(busy_at_first) as web:
        async with daemon_running(make_site(tmp_path, more=webhook_table(web))):
            await wait_until(lambda: web.accepted)
    assert times_s[1] - times_s[0] >= 3


def test_while_the_receiver_is_away_the_notices_keep_their_order():
    first, second = make_notice([make_test_entry(0)]), make_notice([make_test_entry(1)])
    queue = NoticeQueue([first, second])
    queue.record_failure(first, DeliveryFailure("cannot be reached", ""), now_s=0)
    assert queue.next_due(0.5) is None
    assert queue.next_due(1) == first


@contextlib.contextmanager
def mail_server(answers):
    """`answers` has the reply to a recipient that is not taken. Gives the table, and each mail's recipients."""
    mails = []

    class Handler:
        async def handle_RCPT(self, server, session, envelope, address, options):
            if address not in answers:
                envelope.rcpt_tos.append(address)
            return answers.get(address, "250 OK")

        async def handle_DATA(self, server, session, envelope):
            mails.append(envelope.rcpt_tos)
            return "250 OK"

    server = Controller(Handler(), "127.0.0.1", free_port())
    server.start()
    try:
        table = f'[notify]\ngather_s = 0\n[notify.mail]\nhost = "127.0.0.1"\nport = {server.port}\nsecurity = "none"\n'
        yield table + 'from = "box@h"\nto = ["a@h", "b@h"]\n', mails
    finally:
        server.stop()


@pytest.mark.parametrize("answer", ["450 later", "550 unknown"])
async def test_each_recipient_gets_each_mail_once_whatever_becomes_of_the_other(tmp_path, answer):
    with mail_server(answers := {"b@h": answer}) as (table, mails):
        site = make_site(tmp_path, more=table)
        async with metering(site) as (rig, daemon):
            rig.devices["clamp1"].faults.raw["errors"] = EMPTY_PIPE
            assert f"b@h with code {answer[:3]}" in await wait_until(lambda: daemon.alarms.active().get("notify mail"))
            await wait_until(lambda: len(mails) == 2)  # the other is told of that
            rig.devices["clamp1"].faults.raw.clear()
            await wait_until(lambda: len(mails) == 3)
            assert "notify mail" in daemon.alarms.active()
        async with simulated_rig(site, "steady"):
            findings = (await check_site(site, sends_test=True)).findings
        assert [finding.level for finding in findings if "b@h" in finding.text] == ["failure"]
        answers.clear()
        async with metering(site):
            await wait_until(lambda: mails.count(["b@h"]) == 2)
    assert mails[:6] == [["a@h"]] * 4 + [["b@h"]] * 2


def mqtt_site(folder, url, more=""):
    return make_site(folder, more=f'[mqtt]\nurl = "{url}"\ninterval_s = 0.1\n{more}\n')


async def mqtt_findings(site):
    return [(finding.level, finding.text) for finding in (await check_site(site)).findings if finding.subject == "mqtt"]


@pytest.mark.parametrize("allowed", ["elsewhere/#", "heatclamp/test/+"])
async def test_a_broker_that_denies_our_messages_is_an_alarm(tmp_path, monkeypatch, allowed):
    monkeypatch.setattr("heatclamp.daemon.outputs.mqtt.publisher._ACK_INTERVAL_S", 0.3)
    with Mosquitto(tmp_path / "broker", acl=f"topic readwrite {allowed}\n") as broker:
        site = mqtt_site(tmp_path, broker.url)
        ((level, _),) = await mqtt_findings(site)
        assert level == ("failure" if allowed == "elsewhere/#" else "ok")
        async with metering(site) as (_, daemon):
            assert "Not authorized" in await wait_until(lambda: daemon.alarms.active().get("mqtt"))
            (broker.folder / "acl").write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            await wait_until(lambda: "mqtt" not in daemon.alarms.active())
            assert (await asyncio.to_thread(broker.retained))["heatclamp/test/status"] == "online"


@pytest.mark.parametrize("client_id_line", ["", 'client_id = "second"'])
async def test_two_boxes_with_one_name_are_named_on_both(tmp_path, client_id_line):
    with Mosquitto(tmp_path / "broker") as broker:
        first, second = mqtt_site(tmp_path / "a", broker.url), mqtt_site(tmp_path / "b", broker.url, client_id_line)
        async with metering(first):  # an earlier run is no twin
            await wait_for_samples(first, 8)
        async with metering(first) as (_, first_daemon):
            await wait_for_samples(first, 12)
            assert first_daemon.alarms.active() == {}
            assert "another box is online as heatclamp/test" in (await mqtt_findings(second))[-1][1]
            async with daemon_running(second) as second_daemon:
                await wait_until(
                    lambda: "mqtt twin" in first_daemon.alarms.active().keys() & second_daemon.alarms.active()
                )


@contextlib.contextmanager
def mqtt_3_proxy(broker, answer):
    """Stands before the broker, and turns a client of MQTT 5 away. Gives its url."""

    def relay(source, sink):
        with contextlib.suppress(OSError), source, sink:
            while data := source.recv(4096):
                sink.sendall(data)

    def serve():
        with contextlib.suppress(OSError):
            while True:
                client, _ = listener.accept()
                if b"MQTT\5" in (hello := client.recv(4096)):
                    client.sendall(answer)
                    client.close()
                    continue
                (upstream := socket.create_connection(("127.0.0.1", broker.port))).sendall(hello)
                for ends in ((client, upstream), (upstream, client)):
                    threading.Thread(target=relay, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"mqtt://127.0.0.1:{listener.getsockname()[1]}"


@pytest.mark.parametrize("answer", [b"\x20\2\0\1", b""], ids=["says so", "hangs up"])
async def test_a_broker_of_mqtt_3_still_serves(tmp_path, answer):
    with Mosquitto(tmp_path / "broker") as broker, mqtt_3_proxy(broker, answer) as url:
        assert [level for level, _ in await mqtt_findings(mqtt_site(tmp_path, url))] == ["ok"]


async def test_home_assistant_hears_of_a_new_store_and_of_nothing_else(tmp_path):
    async def last_reset(site):
        async with metering(site):
            await wait_for_samples(site, 12)
        retained = await asyncio.to_thread(broker.retained)
        configs = [json.loads(text) for topic, text in retained.items() if topic.endswith("/config")]
        reset_time = json.loads(retained["heatclamp/test/p1/state"])["last_reset"]
        resetting = {config["name"] for config in configs if "last_reset_value_template" in config}
        assert resetting == ({"Heat", "Cooling", "Volume"} if reset_time else set())
        return reset_time

    with Mosquitto(tmp_path / "broker") as broker:
        site = load_site(mqtt_site(tmp_path, broker.url, "home_assistant = true").path)
        site.state_dir.mkdir()
        shutil.copy(ROOT / "tests/fixtures/v2/heatclamp.sqlite", site.state_dir)
        assert await last_reset(site) is None  # after an upgrade, it would count the old total a second time
        shutil.rmtree(site.state_dir)
        assert await last_reset(site) == await last_reset(site) is not None
