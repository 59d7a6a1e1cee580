"""A visit that is interrupted or repeated, the end of a campaign, and the daemon meanwhile."""

import asyncio
import time
from datetime import UTC, datetime

import pytest

from heatclamp.commissioning import campaign_handover
from heatclamp.commissioning.guide import writing_screens
from heatclamp.config import daemon_requests, load_site
from heatclamp.config.daemon_requests import is_standing_by, lease_ports, request_standby, standby_name
from heatclamp.daemon.standby import Service
from heatclamp.devices.link import port_of

from browser import document_text
from servers import free_port, wait_for
from setup_guide import local_guide, simulate_in_thread
from sites import POINT, fill_store, invoke, invoke_json, latest_block, make_site, run_in_background, wait_until

KW = 515.18  # of the load "steady"
MOUNTING = {"outer_diameter_mm": "60.3", "wall_mm": "2.9", "mounting": "dry"}
CUSTOMER = '[customer]\nname = "Dairy"\n'
STATED = """contract.capacity_kw = 600
billing_meter.qp_m3h = 15
supply_sensor = { tolerance = "calibrated", serial = "S-17" }
"""


def iso(time_ms):
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat()


@pytest.fixture
def site(tmp_path):
    """A kit that has measured for ten hours up to now, with a reading of 1000 kWh at the start."""
    site = make_site(tmp_path, url="tcp://127.0.0.1:1", interval_s=60, point=STATED, more=CUSTOMER)
    site.path.write_text(site.path.read_text().replace("ambient_c = 25", 'ambient_c = 25, mounting = "foil"'))
    site = load_site(site.path)
    start_ms = 1000 * (int(time.time()) - 36_000)
    fill_store(site, 36_000, step_s=60, start_ms=start_ms, load="steady")
    invoke("reading", "1000.0", "kWh", "--at", iso(start_ms), "-c", site.path)
    return site


def test_answers_come_back_after_a_restart_and_a_second_phone_is_told(site):
    with local_guide(site.path) as phone:
        assert "at Dairy" in phone.text
        phone.act("begin", "change p1")
        phone.go_to("pipe")
        phone.act("keep", wall_mm="3.1")
    with local_guide(site.path) as phone:
        assert 'value="3.1"' in phone.html
        phone.name = "second"
        assert "Another phone is at work on this: Change a point" in phone.act("next")
        assert phone.box.visit.screen == "pipe"
        phone.act("take_over")
        assert 'value="3.1"' in phone.html
        phone.name = "phone"
        assert "Another phone" in phone.act("keep")


def test_a_repeated_request_is_one_step(site):
    with local_guide(site.path) as phone:
        phone.act("begin", "change p1")
        while phone.screen != "done":
            revision = phone.revision
            phone.act("next", is_swapped="true")
            screen, phone.revision = phone.screen, revision
            phone.act("next")
            assert phone.screen == screen
    assert load_site(site.path).point(None).settings.supply == "clamp1.r_return"
    assert len(list(site.path.parent.glob("*.old"))) == 1


def test_a_kill_just_after_the_write_does_not_write_twice(site, monkeypatch):
    with local_guide(site.path) as phone, monkeypatch.context() as patch:
        phone.act("begin", "change p1")
        phone.go_to("review", is_swapped="true")
        patch.setattr(writing_screens.ReviewScreen, "complete_write", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            phone.act("next")
    with local_guide(site.path) as phone:
        assert phone.screen == "done"
    assert load_site(site.path).point(None).settings.supply == "clamp1.r_return"


def test_leaving_shows_the_verdict_of_verify_and_keeps_the_archive(site):
    with local_guide(site.path) as phone:
        phone.act("begin", "end")
        assert "only the digits" in phone.act("next", **{"energy p1": "6,151"})
        phone.act("next", **{"energy p1": "615.2"})
        assert "reading 2 is lower than reading 1" in phone.wait()
        phone.act("back")
        phone.act("withdraw", "2 p1")
        phone.act("next", **{"energy p1": f"{1000 + 1.3 * 10 * KW:.1f}"})
        verdict = phone.wait()
        check = invoke_json("verify", "-c", site.path)
        assert check["error_percent"] == pytest.approx(30, abs=0.3)
        assert "The meter is outside its limit" in verdict
        assert f"counted {check['error_percent']:.1f} % more" in verdict
        assert "leave the kit" not in verdict
        phone.act("next")
        phone.wait()
        assert phone.screen == "finished"
        assert "not measuring" in phone.act("next")
        assert "Change the point" not in phone.text
    archive, protocol, statement = sorted(
        (site.state_dir / "archives").iterdir(), key=lambda path: (path.suffix != ".zip" and path.name) or ""
    )
    assert invoke_json("verify", archive)["error_percent"] == check["error_percent"]
    assert "outside its limit" in document_text(protocol)
    assert "Dairy" in document_text(statement)
    assert standby_name(site.state_dir) == "test"


def test_a_kit_that_was_moved_ends_the_last_campaign_first_and_keeps_nothing_of_it(site):
    with local_guide(site.path) as phone:
        assert "still holds the campaign at Dairy" in phone.act("begin", "start")
        taken_off = iso(1000 * (int(time.time()) - 18_000))[:16]
        phone.act("next", taken_off=taken_off)
        assert "only one reading" in phone.wait()
        phone.act("next")
        phone.wait()
        phone.act("next")
        shown = phone.go_to("review", customer="Bakery", **MOUNTING)
        assert "Contracted capacity, in kW 600 removed" in shown
        phone.go_to("done")
    new = load_site(site.path)
    settings = new.point(None).settings
    assert (new.customer.name, settings.contract, settings.billing_meter) == ("Bakery", None, None)
    assert new.general.name.startswith("Bakery-")
    assert settings.supply_sensor.serial == "S-17"
    assert not campaign_handover.has_campaign(new)
    assert standby_name(site.state_dir) is None
    (statement,) = site.state_dir.glob("archives/*.statement.html")
    assert taken_off.replace("T", " ") in document_text(statement)


def test_a_finish_that_fails_loses_nothing_and_lets_the_daemon_go_on(site):
    (blocker := site.state_dir / "archives").write_text("")
    before = latest_block(site).totals
    with local_guide(site.path) as phone:
        phone.act("begin", "end")
        phone.act("next")
        phone.wait()
        phone.act("next")
        assert "Nothing is lost" in phone.wait()
        assert standby_name(site.state_dir) is None
        assert latest_block(site).totals == before
        blocker.unlink()
        phone.act("next")
        assert "The campaign is finished" in phone.wait()


def test_a_change_can_hold_for_the_whole_campaign(site):
    with local_guide(site.path) as phone:
        phone.write("change p1", straight_run_d="5", corrects_campaign="true")
        assert "whole campaign now rests on these settings" in phone.wait()
    point = invoke_json("status", "-c", site.path)["points"]["p1"]
    assert point["changed_settings"] == []
    assert [event["kind"] for event in point["events"]] == ["corrected"]


def test_a_new_name_is_refused_once_the_meter_was_read_and_else_gets_documents_of_its_own(site):
    with local_guide(site.path) as phone:
        phone.act("begin", "change p1")
        phone.go_to("names")
        assert "read under the old name" in phone.act("next", name="other")
        invoke("reading", "--withdraw", 1, "-c", site.path)
        phone.go_to("done")
        phone.act("next")
        fill_store(load_site(site.path), 60, step_s=60, start_ms=latest_block(site).end_ms + 1000, load="steady")
        phone.act("begin", "end")
        phone.act("next")
        assert "test/p1 5150" in phone.wait()
        phone.act("next")
        phone.wait()
    assert len(list(site.state_dir.glob("archives/*.statement.html"))) == 2


def test_a_first_reading_that_was_withdrawn_is_asked_for_again(site):
    invoke("reading", "--withdraw", 1, "-c", site.path)
    with local_guide(site.path) as phone:
        phone.act("begin", "change p1")
        phone.go_to("review", straight_run_d="5")
        phone.act("next")
        assert phone.screen == "first_reading"


@pytest.mark.parametrize("time_typed", ["2020-01-01T08:00", "9999-01-01T08:00", "soon"])
def test_the_kit_was_taken_off_within_the_campaign(site, time_typed):
    with local_guide(site.path) as phone:
        phone.act("begin", "start")
        assert "between the start of the campaign and now" in phone.act("next", taken_off=time_typed)


def test_the_flask_is_not_metered(site):
    with local_guide(site.path) as phone:
        phone.act("begin", "change p1")
        phone.go_to("narrow")
        phone.act("calibrate", "pair_zero")
        phone.wait()
        assert "Mount the sensors again" in phone.act("back")
        assert daemon_requests.leased_ports(site.state_dir) == {"127.0.0.1:1"}
        phone.act("next")
        assert not daemon_requests.leased_ports(site.state_dir)


@pytest.mark.long
def test_done_is_not_green_while_a_wired_meter_or_influxdb_is_silent(tmp_path):
    site = make_site(tmp_path)
    dead = {"billing": "wired", "meter_url": "127.0.0.1:1", "meter_profile": "mbus", "influx_url": "http://127.0.0.1:1"}
    with simulate_in_thread(site), run_in_background("run", "-c", site.path), local_guide(site.path) as phone:
        wait_for(lambda: sample_count(site, "p1"))
        phone.write("change p1", **dead)
        shown = phone.wait()
    assert "The box measures, but" in shown
    assert "The billing meter does not answer" in shown
    assert "InfluxDB does not take our data" in shown


def sample_count(site, point):
    block = latest_block(site, point) if (site.state_dir / "heatclamp.sqlite").exists() else None
    return block.totals.samples if block else 0


def test_a_lent_port_pauses_only_its_points_and_comes_back_by_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(daemon_requests, "PORT_LEASE_S", 3.0)
    other_bus = f'[buses.other]\nurl = "tcp://127.0.0.1:{free_port()}"\n'
    second = POINT.format(n=2, unit=1, interval_s=0.05, point="").replace('"field"', '"other"')
    site = make_site(tmp_path, more=other_bus + second)
    ports = [port_of(site.buses["field"].url)]

    async def scenario(rig):
        service = Service(site)
        running = asyncio.create_task(service.run())
        await wait_until(lambda: rig.devices["clamp1"].requests)
        lease_ports(site.state_dir, ports)  # and nobody renews it
        await wait_until(lambda: daemon_requests.are_ports_free(site.state_dir, ports))
        requests = [rig.devices[name].requests.total() for name in ("clamp1", "clamp2")]
        await wait_until(lambda: rig.devices["clamp2"].requests.total() > requests[1] + 2)
        assert rig.devices["clamp1"].requests.total() == requests[0] or not daemon_requests.leased_ports(site.state_dir)
        await wait_until(lambda: rig.devices["clamp1"].requests.total() > requests[0])
        service.stop()
        await running

    with simulate_in_thread(site) as rig:
        asyncio.run(scenario(rig))
    assert 0 < sample_count(site, "p1") < sample_count(site, "p2") - 10


def test_the_daemon_stands_by_until_the_site_has_another_name(tmp_path):
    site = make_site(tmp_path)
    request_standby(site.state_dir, "test")

    async def scenario(rig):
        service = Service(site)
        running = asyncio.create_task(service.run())
        await wait_until(lambda: is_standing_by(site.state_dir))
        assert not rig.devices["clamp1"].requests
        site.path.write_text(site.path.read_text().replace('"test"', '"next"'))
        await wait_until(lambda: rig.devices["clamp1"].requests)
        service.stop()
        await running

    with simulate_in_thread(site) as rig:
        asyncio.run(scenario(rig))
    assert standby_name(site.state_dir) is None
