"""A kit's campaigns without an editor: the manual's commands, `--apply`, typed readings and corrected archives."""

import asyncio
import json
import re
import shlex
import time
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
from meter_checks import merge_lines

from heatclamp.config import HOUR_MS, load_site
from heatclamp.models import Sensor
from heatclamp.models.instruments.pt100 import resistance_ohm
from heatclamp.simulators.loads import LOADS, constant_load
from heatclamp.simulators.plant import InstrumentErrors, Plant
from heatclamp.storage.store import read_store

from browser import document_text
from prerequisites import ROOT
from sites import (
    JANUARY_MS,
    fill_store,
    heatclamp,
    heatclamp_json,
    invoke,
    invoke_json,
    make_site,
    metering,
    run_simulator,
    wait_for_samples,
    wait_until,
)

SENSORS = {"supply_sensor": Sensor(r0_ohm=100.08, a=3.915e-3), "return_sensor": Sensor(r0_ohm=99.95, a=3.904e-3)}
SERIALS = 'supply_sensor.serial = "S-17"\nreturn_sensor.serial = "S-18"\n'
KW = 515.18  # of the load "steady"


def at(time_ms):
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat()


def write_bath(path, sensors=SENSORS):
    t_c = np.repeat([20.0, 55, 90], 2)
    rows = np.column_stack([t_c, *(resistance_ohm(t_c, sensor) for sensor in sensors.values())])
    np.savetxt(path, rows, "%.4f", ",", header="reference,r_supply,r_return", comments="")
    return path


def manual_sections():
    """Return the commands of docs/campaigns.md, as a list of words each, for each of its first three sections."""
    sections = (ROOT / "docs/campaigns.md").read_text().split("\n## ")[1:4]
    return [[shlex.split(line)[1:] for line in re.findall(r"(?m)^heatclamp .*", section)] for section in sections]


def follow_campaign(commands, start_ms, replacements):
    """Run one customer's commands. A simulated plant stands in for `run`. Return the true heat between the readings."""
    readings_ms = iter((start_ms + HOUR_MS, start_ms + 25 * HOUR_MS))
    true_kwh = []

    def record(from_ms, seconds):
        return fill_store(load_site("site.toml"), seconds, 30, from_ms, point="main", plant=plant, restart=False)

    for command in commands:
        words = [replacements.get(word, word) for word in command]
        if words[0] == "run":
            lossy = {"ambient_c": 20, "loss_u_percent": 0}
            contacts = {
                "supply_surface": lossy | {"loss_percent": 0.5},
                "return_surface": lossy | {"loss_percent": 3.6},
            }
            built = load_site("site.toml").point(None).settings.replace(**SENSORS, **contacts)
            plant = Plant(built, constant_load(0.4, 80.2, 45.1), InstrumentErrors(flow_percent=0.8))
            record(start_ms, 600)
        elif words[0] == "reading":
            time_ms = next(readings_ms)
            from_ms = start_ms + (HOUR_MS + 30_000 if true_kwh else 630_000)
            trace = record(from_ms, (time_ms - from_ms) / 1000)
            true_kwh.append(trace.heat_kwh[-1])
            words[1], words[-1] = f"{1200 + true_kwh[-1] / 1000:.3f}", f"{trace.readings['true_volume'][-1] + 900:.2f}"
            invoke(*words, "--at", at(time_ms))
        else:
            invoke(*words, *(["--to", at(start_ms + 600_000)] if words[0] == "calibrate" else []))
    return true_kwh[1] - true_kwh[0]


def test_the_manual_takes_one_kit_through_two_customers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before, at_customer, after = manual_sections()
    assert len(at_customer) <= 8
    write_bath(tmp_path / "bath-before.csv")
    write_bath(tmp_path / "bath-after.csv", SENSORS | {"supply_sensor": Sensor(r0_ohm=100.082, a=3.915e-3)})
    for command in before:
        invoke(*command)
    second = {"dairy": "school", "dairy.zip": "school.zip", "dairy-corrected.zip": "school-corrected.zip"}
    second |= {"Example Dairy": "Hill School", "4711": "9090", "60.3": "48.3", "600": "250"}
    starts_ms = {"dairy": JANUARY_MS, "school": JANUARY_MS + 96 * HOUR_MS}
    true_kwh = {"dairy": follow_campaign(at_customer, starts_ms["dairy"], {})}
    true_kwh["school"] = follow_campaign(at_customer, starts_ms["school"], second)
    first_archive = (tmp_path / "dairy.zip").read_bytes()
    for command in (*after, [second.get(word, word) for word in after[-1]]):
        invoke(*command)
    assert (tmp_path / "dairy.zip").read_bytes() == first_archive

    certificate = load_site("site.toml").point(None).settings.supply_sensor.certificate
    for name, start_ms in starts_ms.items():
        archive, period = (
            f"{name}-corrected.zip",
            ("--from", at(start_ms + HOUR_MS), "--to", at(start_ms + 25 * HOUR_MS)),
        )
        statement = invoke_json("statement", archive, *period, "-o", f"{name}-statement.html")
        report = invoke_json("report", archive, *period, "-o", f"{name}-report.html")["points"]["main"]
        check = invoke_json("verify", archive, "-o", f"{name}-protocol.html")
        assert report["heat_kwh"] == pytest.approx(statement["heat_kwh"], rel=1e-9)
        assert check["heat_kwh"] == pytest.approx(statement["heat_kwh"], rel=1e-9)
        assert abs(check["heat_kwh"] - true_kwh[name]) < check["heat_u95_kwh"] < 0.05 * true_kwh[name]
        assert check["verdict"] == "conforms"
        assert check["flow"]["error_percent"] == pytest.approx(-0.8, abs=0.1)
        assert (check["in_service"], check["qp_m3h"]) == (True, 15)
        for document in ("statement", "report", "protocol"):
            text = (tmp_path / f"{name}-{document}.html").read_text()
            for expected in ("S-17", "F-81", certificate, "pair calibrated again"):
                assert expected in text, document

    with zipfile.ZipFile("school-corrected.zip") as archive:
        manifest = json.loads(archive.read("manifest.json"))
        contents = [archive.read(name) for name in archive.namelist()]
    assert [instrument["serial"] for instrument in manifest["instruments"]["main"]] == ["S-17", "S-18", "F-81"]
    assert manifest["corrections"][0]["reason"] == "pair calibrated again"
    contents += [path.read_bytes() for path in (tmp_path / "site.toml", *tmp_path.glob("state/*"))]
    contents += [path.read_bytes().partition(b"<script")[0] for path in tmp_path.glob("school-*.html")]
    assert not [data[:40] for data in contents if re.search(rb'(?i)dairy|"4711"', data)]

    kits = invoke_json("fleet", tmp_path)["kits"]
    assert [(use["site"], use["customer"]) for use in kits] == [("dairy", "Example Dairy"), ("school", "Hill School")]
    assert {use["instruments"][0]["certificate"] for use in kits} == {certificate}


def finished_campaign(folder, point=SERIALS, more=""):
    """Record three hours with sensors that are 0.62 K apart, finish, and return the site, the archive and the truth."""
    site = make_site(folder, point=point, more=more)
    plant = Plant(site.point(None).settings.replace(**SENSORS), constant_load(1, 70, 60))
    true_kwh = fill_store(site, 3 * 3600, 30, plant=plant).heat_kwh[-1]
    invoke("finish", "-c", site.path, "-o", folder / "first.zip")
    return site, folder / "first.zip", true_kwh


@pytest.mark.parametrize("zero", ["", "supply_sensor.offset_k = 0.5\nsupply_sensor.zeroed_at_c = 65"])
def test_a_later_bath_corrects_an_archive_and_nothing_else_of_the_file_does(tmp_path, zero):
    site, archive, true_kwh = finished_campaign(tmp_path, SERIALS + zero)
    invoke("init", "--kit", archive, "-o", site.path, "--force", "--outer-diameter", 33.7, "--wall", 2.6, "--swapped")
    swapped = dict(zip(SENSORS, reversed(SENSORS.values()), strict=True))
    invoke("calibrate", "pair", write_bath(tmp_path / "bath.csv", swapped), "-c", site.path, "--apply")
    arguments = "correct", archive, "--kit", site.path, "--reason", "bath", "-o", tmp_path / "new.zip"
    assert not invoke_json(*arguments)["applied"]
    assert not (tmp_path / "new.zip").exists()
    result = invoke_json(*arguments, "--apply")
    assert result["before"]["heat_kwh"] / true_kwh == pytest.approx(1.012 if zero else 1.062, abs=0.002)
    assert result["after"]["heat_kwh"] == pytest.approx(true_kwh, rel=1e-3)
    replayed = invoke_json("replay", tmp_path / "new.zip")
    assert replayed["heat_kwh"] == pytest.approx(true_kwh, rel=1e-3)
    assert "never replaces" in heatclamp(*arguments, "--apply", code=2).stderr


def test_a_bath_does_not_correct_a_contact_of_release_0_3_twice(tmp_path):
    losses = "supply_surface = { loss_percent = -0.79, loss_u_percent = 0.1, loss_at_c = 70 }\n"
    losses += "return_surface = { loss_percent = 0.65, loss_u_percent = 0.1, loss_at_c = 60 }"
    site = make_site(tmp_path, point=SERIALS + losses)
    plant = Plant(make_site(tmp_path / "true").point(None).settings.replace(**SENSORS), constant_load(1, 70, 60))
    true_kwh = fill_store(site, 3600, 30, plant=plant).heat_kwh[-1]
    invoke("finish", "-c", site.path, "-o", archive := tmp_path / "first.zip")
    invoke("calibrate", "pair", write_bath(tmp_path / "bath.csv"), "-c", site.path, "--apply")
    assert load_site(site.path).point(None).settings.losses == pytest.approx((0, 0), abs=0.001)
    result = invoke_json("correct", archive, "--kit", site.path, "--reason", "bath")
    assert result["after"]["heat_kwh"] == pytest.approx(true_kwh, rel=3e-3)


def test_an_archive_refuses_another_kit_and_another_sites_settings(tmp_path):
    _, archive, _ = finished_campaign(tmp_path)
    other = make_site(tmp_path / "other", name="other", point=SERIALS.replace("S-18", "S-99")).path
    assert (
        "S-18, and this file has S-99" in heatclamp("correct", archive, "--kit", other, "--reason", "r", code=2).stderr
    )
    assert "give it as --kit" in heatclamp("correct", archive, "-c", other, "--reason", "r", code=2).stderr


def test_the_command_that_a_statement_prints_corrects_the_archive(tmp_path):
    site, archive, _ = finished_campaign(tmp_path)
    merge_lines(site.path, "points.p1.flow_meter.curve = [[1, 25]]")
    old = invoke_json("statement", archive, "-c", site.path, "-o", tmp_path / "s.html")
    invoke(*shlex.split(old["settings"]["changes"][0]["command"])[1:])
    new = invoke_json("statement", tmp_path / "first-corrected.zip", "-c", site.path, "-o", tmp_path / "s.html")
    assert new["heat_kwh"] == pytest.approx(old["heat_kwh"] / 1.25, rel=1e-3)
    assert new["settings"]["changes"] == []


def test_a_drifted_pair_gets_its_wider_term_in_the_lines(tmp_path):
    drifted = write_bath(tmp_path / "after.csv", SENSORS | {"supply_sensor": Sensor(r0_ohm=100.10, a=3.915e-3)})
    site = make_site(tmp_path)
    result = invoke_json("calibrate", "pair", write_bath(tmp_path / "before.csv"), drifted, "-c", site.path, "--apply")
    term = load_site(site.path).point(None).settings.budget.pair_reproducibility
    assert term.percent == pytest.approx(abs(result["drift"]["change_percent"]), rel=0.01)
    assert term.percent > 1


def test_apply_keeps_comments_line_ends_and_the_old_file(tmp_path):
    old = (ROOT / "examples/site.toml").read_bytes().replace(b"\n", b"\r\n")
    (path := tmp_path / "site.toml").write_bytes(old)
    invoke("calibrate", "pair", write_bath(tmp_path / "bath.csv"), "-c", path)
    assert path.read_bytes() == old
    result = invoke_json("calibrate", "pair", tmp_path / "bath.csv", "-c", path, "--apply")
    new_lines = path.read_bytes().splitlines(keepends=True)
    assert all(line.endswith(b"\r\n") for line in new_lines)
    assert [line for line in old.splitlines(keepends=True) if line not in new_lines] == [
        b"r0_ohm = 100.012\r\n",
        b"r0_ohm = 99.987\r\n",
    ]
    assert (tmp_path / result["old_file"]).read_bytes() == old
    assert invoke_json("calibrate", "pair", tmp_path / "bath.csv", "-c", path, "--apply")["old_file"] is None


def test_apply_never_leaves_a_file_that_does_not_load(tmp_path):
    old = (path := make_site(tmp_path).path).read_bytes()
    flags = "--range", 0, 30, "--unit", "m/s", "--reference-u95", 0.1, "-c", path, "--apply"
    readings = ROOT / "examples/calibration/anemometer.csv"
    assert "stays as it is" in heatclamp("calibrate", "transmitter", readings, *flags, code=2).stderr
    assert path.read_bytes() == old


def test_apply_reloads_the_daemon_and_prints_the_correction(tmp_path, monkeypatch):
    monkeypatch.setitem(LOADS, "standstill", constant_load(0, 70, 50))
    site = make_site(tmp_path, point="flow_meter.zero_offset_m3h = 0.1")

    async def scenario():
        async with metering(site, "standstill") as (_, daemon):
            merge_lines(site.path, "points.p1.flow_meter.zero_offset_m3h = 0")  # the simulated meter keeps its offset
            daemon.reload()
            await wait_for_samples(site, 30)
            result = await asyncio.to_thread(heatclamp_json, "calibrate", "zero", "-c", site.path, "--apply")
            assert result["daemon"] == "reloaded"
            assert daemon.site.point(None).settings.flow_meter.zero_offset_m3h == pytest.approx(0.1, abs=1e-3)
            await wait_for_samples(site, 5)
        return result

    corrected = invoke_json(*shlex.split(asyncio.run(scenario())["correct_command"])[1:])
    assert corrected["before"]["volume_m3"] > 1e-5
    assert corrected["after"]["volume_m3"] < corrected["before"]["volume_m3"] / 100
    assert invoke_json("report", "-c", site.path, "-o", tmp_path / "r.html")["settings"]["changes"] == []


RESULTS = "supply_surface = { loss_percent = 3, loss_u_percent = 0.2 }\nflow_meter.inner_diameter_mm = 46.4"
CUSTOMER = '[customer]\nname = "Dairy"\nserial = 4711\noperator = "Utility"'
MOUNTING_KEYS = "supply_surface.loss_percent, flow_meter.inner_diameter_mm"


def leftover_warnings(path):
    with run_simulator(load_site(path)):
        return [line for line in heatclamp("check", "-c", path).stdout.splitlines() if "left from" in line]


@pytest.mark.parametrize(
    ("edit", "is_finished", "keys"),
    [
        ('site.name = "next"', True, f"another site: {MOUNTING_KEYS}, customer.name, customer.serial."),
        ("points.p1.pipe.outer_diameter_mm = 76.1", False, f"another pipe: {MOUNTING_KEYS}."),
        ("points.p1.pipe.wall_mm = 2.4", True, None),
    ],
)
def test_check_names_what_is_left_from_the_last_mounting(tmp_path, edit, is_finished, keys):
    fill_store(site := make_site(tmp_path, point=RESULTS, more=CUSTOMER), 600, 10)
    if is_finished:
        invoke("finish", "-c", site.path, "-o", tmp_path / "first.zip")
    merge_lines(site.path, edit)
    assert [keys in line for line in leftover_warnings(site.path)] == ([True] if keys else [])
    if keys:
        invoke("accept", "-c", site.path, "--apply")
        assert leftover_warnings(site.path) == []


def test_the_daemon_names_them_too_until_they_are_gone(tmp_path):
    site, _, _ = finished_campaign(tmp_path, RESULTS)
    merge_lines(site.path, 'site.name = "next"')

    async def scenario():
        async with metering(load_site(site.path)) as (_, daemon):

            def alarm():
                return daemon.alarms.active_and_history()[0].get("point p1: leftovers")

            assert MOUNTING_KEYS in (await wait_until(alarm)).message
            make_site(tmp_path, name="next", url=site.buses["field"].url)
            daemon.reload()
            await wait_until(lambda: not alarm())

    asyncio.run(scenario())


def test_a_bore_from_the_old_pipe_is_named_by_its_key(tmp_path):
    with run_simulator(site := make_site(tmp_path)):
        merge_lines(site.path, "points.p1.flow_meter.inner_diameter_mm = 54.5")
        assert "inner_diameter_mm says that it is set up for 54.5 mm" in heatclamp("check", "-c", site.path).stdout


def test_init_logs_a_billing_meter_and_the_next_campaign_drops_it(tmp_path):
    flags = "--meter-profile", "mbus", "--meter-url", "tcp://127.0.0.1:1", "--meter-address", 5, "--name", "a"
    invoke("init", "-o", path := tmp_path / "site.toml", *flags)
    site = load_site(path)
    assert site.point(None).reference == ("billing", "heat")
    assert (site.devices["billing"].unit, site.buses[site.devices["billing"].bus].url) == (5, "tcp://127.0.0.1:1")
    invoke("init", "--kit", path, "-o", path, "--force", "--name", "b", "--point", "hall")
    assert (list(load_site(path).devices), list(load_site(path).points)) == (["clamp"], ["hall"])


def test_every_point_of_a_kit_gets_the_new_mounting_with_cautious_premises(tmp_path):
    old = make_site(tmp_path, points=2, point=RESULTS + "\nstraight_run_d = 50\nsupply_sensor.r0_ohm = 100.1").path
    invoke("init", "--kit", old, "-o", path := tmp_path / "new.toml", "--outer-diameter", 33.7, "--wall", 2.6)
    assert path.read_text().count('inside = "corroded"  # not stated; a cautious guess') == 2
    for setup in load_site(path).points.values():
        settings = setup.settings
        assert (settings.pipe.outer_diameter_mm, settings.pipe.inside) == (33.7, "corroded")
        assert (settings.straight_run_d, settings.flow_meter.zero_stability_m_s) == (10, 0.015)
        assert settings.supply_side.surface.mounting == "bare"
        assert not settings.has_measured_contact
        assert settings.supply_sensor.r0_ohm == 100.1


def take_reading(site, minutes, *more, mwh_per_h=KW / 1000, m3_per_h=15):
    values = f"{100 + mwh_per_h * minutes / 60:.3f}", "MWh", "--volume", f"{50 + m3_per_h * minutes / 60:.2f}"
    return invoke_json("reading", *values, "-c", site.path, "--at", at(JANUARY_MS + minutes * 60_000), *more)


def test_readings_before_the_start_and_after_the_stop_are_bridged(tmp_path):
    take_reading(site := make_site(tmp_path), -11)
    fill_store(site, 24 * 3600, 60, load="steady")
    take_reading(site, 24 * 60 + 25)
    result = invoke_json("verify", "-c", site.path, "-o", tmp_path / "p.html")
    assert result["bridged_s"] == 36 * 60
    assert result["bridged_kwh"] == pytest.approx(0.6 * KW, rel=0.01)
    assert result["error_percent"] == pytest.approx(0, abs=0.1)
    assert result["flow"]["error_percent"] == pytest.approx(0, abs=0.1)
    # The method's 2.03 %, and ±100 % of 36 in 1,476 minutes.
    assert result["error_u95_percent"] == pytest.approx(np.hypot(2.03, 200 / 3**0.5 * 36 / 1476), abs=0.05)
    assert "That time is bridged" in document_text(tmp_path / "p.html")


def test_a_reading_far_outside_the_recording_is_not_bridged(tmp_path):
    fill_store(site := make_site(tmp_path), 3600, 60, load="steady")
    take_reading(site, 10), take_reading(site, 180)
    assert "fewer than two readings" in heatclamp("verify", "-c", site.path, code=2).stderr


def test_two_readings_judge_the_volume_across_a_short_gap(tmp_path):
    fill_store(site := make_site(tmp_path), 6 * 3600, 60, load="steady")
    fill_store(site, 6 * 3600, 60, JANUARY_MS + 6 * HOUR_MS + 300_000, load="steady")
    take_reading(site, 0), take_reading(site, 720, m3_per_h=1.2 * 15)
    flow = invoke_json("verify", "-c", site.path)["flow"]
    assert flow["error_percent"] == pytest.approx(20, abs=0.1)
    assert flow["verdict"] == "does not conform"


def test_a_withdrawn_reading_stays_on_record_and_is_not_used(tmp_path):
    fill_store(site := make_site(tmp_path), 6 * 3600, 60, load="steady")
    take_reading(site, 0)
    assert "lower than reading 1" in take_reading(site, 300, mwh_per_h=-1)["warnings"][0]
    assert len(take_reading(site, 0)["readings"]) == 2  # the same again adds nothing
    readings = take_reading(site, 300, "--withdraw", 2)["readings"]
    assert [(reading["number"], bool(reading["withdrawn"])) for reading in readings] == [
        (1, False),
        (2, True),
        (3, False),
    ]
    assert invoke_json("status", "-c", site.path)["points"]["p1"]["events"] == []
    invoke("finish", "-c", site.path, "-o", archive := tmp_path / "a.zip")
    assert invoke_json("verify", archive)["error_percent"] == pytest.approx(0, abs=0.1)
    assert "is finished" in heatclamp("reading", "1", "kWh", "-c", site.path, code=2).stderr


def test_a_reading_is_of_now_and_survives_a_backup_and_a_running_daemon(tmp_path):
    site = make_site(tmp_path, point='billing_meter.display_unit = "gj"')
    (reading,) = invoke_json("reading", "12,5", "-c", site.path)["readings"]
    assert datetime.fromisoformat(reading["time"]).timestamp() == pytest.approx(time.time(), abs=60)
    assert reading["energy_kwh"] == pytest.approx(12_500 / 3.6)

    async def scenario():
        async with metering(site) as (_, daemon):
            await wait_for_samples(site, 5)
            assert daemon.alarms.active_and_history()[0] == {}

    asyncio.run(scenario())
    invoke("backup", "-c", site.path, "-o", backup := tmp_path / "backup.sqlite")
    (site.state_dir / "heatclamp.sqlite").unlink()
    invoke("restore", backup, "-c", site.path)
    with read_store(site.state_dir) as store:
        assert len(store.journal.display_events("p1")) == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["1203.41"], "give the unit"),
        (["1,203", "MWh"], "decimal point"),
        (["1 2", "kWh"], "cannot read"),
        (["12", "m3"], "no unit of energy"),
        (["12", "kWh", "--at", "2026-01-15"], "time of day"),
        (["12", "kWh", "--at", "2099-01-15 08:00"], "in the future"),
        (["--volume", "3"], "give the energy"),
        (["--withdraw", "1"], "holds no recording"),
    ],
)
def test_a_bad_reading_is_refused_and_stores_nothing(tmp_path, words, cause):
    site = make_site(tmp_path)
    assert cause in heatclamp("reading", *words, "-c", site.path, code=2).stderr
    assert not site.state_dir.exists()


def test_help_shows_the_usual_flags_before_those_for_logs():
    usual, _, for_logs = invoke("verify", "--help").stdout.partition("Options for other loggers' files")
    assert all(flag in usual for flag in ("--qp", "-o,", "--report", "--json"))
    assert all(flag in for_logs and flag not in usual for flag in ("--time-format", "--reference-volume "))


def test_a_late_note_of_the_time_does_not_condemn_the_volume(tmp_path):
    fill_store(site := make_site(tmp_path), 1800, 5, load="steady")
    invoke("reading", "1000.0", "kWh", "--volume", "900.000", "-c", site.path, "--at", at(JANUARY_MS + 355_000))
    invoke("reading", f"{1000 + KW / 6:.1f}", "--volume", "902.500", "-c", site.path, "--at", at(JANUARY_MS + 900_000))
    flow = invoke_json("verify", "-c", site.path)["flow"]
    assert flow["error_percent"] == pytest.approx(100 * 55 / 545, abs=0.1)
    assert flow["verdict"] == "inconclusive"


def test_readings_that_a_wrong_clock_has_dated_move_with_the_samples(tmp_path, monkeypatch):
    trace = fill_store(site := make_site(tmp_path), 24 * 3600, 60)
    for hour in (4, 9):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda hour=hour: JANUARY_MS / 1000 + 3600 * hour)
            invoke("reading", f"{trace.heat_kwh[60 * hour]:.1f}", "kWh", "-c", site.path)
    result = invoke_json("verify", site.state_dir, "--offset", "+3h")
    assert result["start"] == "2026-01-15T07:00:00.000Z"
    assert result["error_percent"] == pytest.approx(0, abs=0.1)


def test_each_site_of_a_store_is_judged_by_its_own_plate(tmp_path):
    fill_store(site := make_site(tmp_path, name="a", point="billing_meter.qp_m3h = 15"), 7200, 60, load="steady")
    take_reading(site, 0), take_reading(site, 120)
    site = make_site(tmp_path, name="b", point="billing_meter.qp_m3h = 10")
    fill_store(site, 7200, 60, JANUARY_MS + 48 * HOUR_MS, load="steady")
    assert invoke_json("verify", "-c", site.path, "--site", "a")["qp_m3h"] == 15


def test_a_new_sensor_does_not_get_the_old_ones_calibration(tmp_path):
    path = make_site(tmp_path, point=SERIALS).path
    invoke("calibrate", "pair", write_bath(tmp_path / "bath.csv"), "-c", path, "--apply")
    flags = "--name", "b", "--supply-serial", "S-99", "--return-serial", "S-18"
    invoke("init", "--kit", path, "-o", path, "--force", *flags)
    settings = load_site(path).point(None).settings
    assert settings.supply_sensor == Sensor(serial="S-99", tolerance="B")
    assert settings.return_sensor.certificate
    assert settings.budget.pair_calibration is None


def test_a_result_that_no_sample_has_yet_is_named_after_a_move(tmp_path):
    fill_store(site := make_site(tmp_path), 600, 10, load="steady")
    water = "--supply-water", 90.5, "--thermometer", "probe", "--from", at(JANUARY_MS)
    invoke("calibrate", "contact", "-c", site.path, *water, "--apply")
    merge_lines(site.path, 'site.name = "next"')
    assert "supply_surface.loss_percent" in leftover_warnings(site.path)[0]


def test_a_point_that_the_kit_does_not_change_is_not_marked_as_corrected(tmp_path):
    site = make_site(tmp_path, points=2)
    for point in site.points:
        fill_store(site, 3600, 30, point=point)
    invoke("finish", "-c", site.path, "-o", archive := tmp_path / "a.zip")
    invoke("calibrate", "pair", write_bath(tmp_path / "bath.csv"), "-c", site.path, "--point", "p2", "--apply")
    result = invoke_json("correct", archive, "--kit", site.path, "--reason", "bath")
    assert [part["point"] for part in result["corrections"]] == ["p2"]


def test_the_questions_for_the_next_campaign_cover_the_customer(tmp_path):
    path = make_site(tmp_path).path
    flags = "--ask", "--name", "b", "--outer-diameter", 51, "--wall", 2.3, "--immersed", "--material", "copper"
    flags += "--straight-run", 30, "--wall-tolerance", 0.1, "--flow-sensor-in", "return"
    heatclamp("init", "--kit", path, "-o", path, "--force", *flags, input="Hill School\n9090\nmuch\n2,5\nYes\n")
    site = load_site(path)
    assert (site.customer.name, site.customer.serial) == ("Hill School", "9090")
    assert (site.point(None).settings.billing_meter.qp_m3h, site.point(None).settings.billing_meter.in_service) == (
        2.5,
        True,
    )


ANALOG_SITE = """[site]
name = "a"
[buses.field]
url = "tcp://127.0.0.1:1"
[devices.clamp]
bus = "field"
profile = "tuf2000"
[devices.module]
bus = "field"
profile = "waveshare_8ch"
unit = 2
[devices.module.analog.loop]
input = "in1"
signal = "4-20mA"
range = [0, 30]
unit = "m3/h"
serial = "T-1"
[points.p1]
flow = "module.loop"
supply = "clamp.r_supply"
return = "clamp.r_return"
"""


def test_a_transmitters_later_curve_corrects_an_archive(tmp_path):
    (path := tmp_path / "site.toml").write_text(ANALOG_SITE)
    fill_store(load_site(path), 3600, 30, load="steady")
    invoke("finish", "-c", path, "-o", archive := tmp_path / "a.zip")
    # It indicates 7.5 and 22.5 m³/h for 6 and 18, which is 25 % high.
    (tmp_path / "bench.csv").write_text("reference,output\n6,8.000\n6,8.000\n18,16.000\n18,16.000\n")
    flags = "--range", 0, 30, "--unit", "m3/h", "--reference-u95", 0.01, "--channel", "module.loop"
    invoke("calibrate", "transmitter", tmp_path / "bench.csv", *flags, "-c", path, "--apply")
    result = invoke_json("correct", archive, "--kit", path, "--reason", "bench", "--apply", "-o", tmp_path / "b.zip")
    assert result["after"]["heat_kwh"] == pytest.approx(result["before"]["heat_kwh"] / 1.25, rel=1e-3)
    assert invoke_json("replay", tmp_path / "b.zip")["heat_kwh"] == pytest.approx(result["after"]["heat_kwh"])
