"""Premises, fluids and the calibration in place, as a user meets them."""

import re
import tomllib

import numpy as np
import pytest

from heatclamp.config import load_site
from heatclamp.models import Meter
from heatclamp.simulators.loads import DAY_S, constant_load, district_day
from heatclamp.simulators.plant import InstrumentErrors, Plant

from prerequisites import ROOT
from sites import fill_store, heatclamp, invoke, invoke_json, make_site, metering, run_simulator, wait_for_samples

FLAWS = InstrumentErrors(flow_percent=-2, supply_k=0.5)
FOIL_MOUNTINGS = 'supply_surface.mounting = "foil"\nreturn_surface.mounting = "foil"'
INLINE = '[devices.inline]\nbus = "field"\nprofile = "tuf2000"\nunit = 9'


def test_unstated_premises_are_named_wherever_u_is_shown(tmp_path):
    fill_store(site := make_site(tmp_path, point="straight_run_d = 60"), 600, load="steady")
    at, report = ("-c", site.path), tmp_path / "report.html"
    readings = "--reading", "2026-01-15 00:01=0.0", "--reading", "2026-01-15 00:09=74.5", "--reference-unit", "kWh"
    commands = [("budget", *at), ("status", *at), ("replay", site.state_dir), ("report", *at, "-o", report)]
    with run_simulator(site):
        for command in [*commands, ("verify", *at, *readings), ("check", *at)]:
            assert "surface.contact_percent" in invoke(*command).stdout
            result = invoke_json(*command)
            (line,) = (result if "assumed" in result else result["points"]["p1"])["assumed"]
            # The worked 4.83 %, with 28.6 % for the contact, and 1.43 % for ±0.29 mm of wall in place of 0.28 %.
            # A corroded bore of 46.4 mm adds 8.77 %, and the zero 0.70 %.
            assert re.search(r"pipe.inside, flow_meter.zero_stability_m_s. With cautious .* U = 30.[23] %$", line)
            assert "straight_run_d" not in line
    assert re.search("U = 30.[23] %", report.read_text())


def test_verify_says_when_its_verdict_rests_on_them(tmp_path):
    fill_store(site := make_site(tmp_path, point=FOIL_MOUNTINGS), 5 * 3600, step_s=30, load="steady")
    readings = "--reading", "2026-01-15 00:00=0.0", "--reading", f"2026-01-15 05:00={1.07 * 5 * 515.18:.1f}"
    result = invoke_json("verify", "-c", site.path, *readings, "--reference-unit", "kWh", "--qp", 15)
    assert result["verdict"] == "does not conform"
    assert "the verdict is inconclusive" in result["warnings"][0]


@pytest.mark.parametrize("name", ["site", "minimal"])
def test_the_examples_state_their_premises(name):
    assert load_site(ROOT / f"examples/{name}.toml").point(None).premises.unstated == []


def test_init_writes_cautious_values_where_it_gets_no_answer(tmp_path):
    heatclamp("init", "-o", path := tmp_path / "site.toml", input="\n\n\n\n60.3\n4\n\n\naa\n\n\n\n\n\n0\n")
    point = load_site(path).point(None).settings
    assert point.return_sensor.tolerance == "AA"
    assert point.flow_meter.damping_s == 0
    assert point.flow_meter.accuracy_percent == 2
    assert point.pipe.wall_tolerance_mm == 0.5
    assert point.surface.mounting == "bare"
    assert point.straight_run_d == 10


def test_a_fluid_as_a_flag(tmp_path):
    (log := tmp_path / "log.csv").write_text("s,flow_m3h,supply,return\n0,1,35,30\n1800,1,35,30\n3600,1,35,30\n")
    assert invoke_json("replay", log, "--fluid", "propylene_glycol:30mass")["heat_kwh"] == pytest.approx(5.5056, 1e-5)
    glycol = invoke_json("budget", "--supply", 35, "--flow", 30, "--fluid", "Propylene 30% by mass")
    assert glycol["u95_percent"] == pytest.approx(4.22, abs=0.02)
    assert "by mass or by volume" in heatclamp("budget", "--fluid", "ethylene_glycol:30", code=2).stderr


def test_budget_ranks_what_the_last_day_shows(tmp_path):
    fill_store(site := make_site(tmp_path, point=FOIL_MOUNTINGS), 1800, load="taps")
    best = invoke_json("budget", "-c", site.path)["improvements"][0]
    assert best["of"] == "energy"
    assert "damping" in best["change"]


def write_week_log(tmp_path, load=district_day):
    """A site whose flow reads 2 % low and whose supply reads 0.5 K high, and a log with a true inline meter."""
    site = make_site(tmp_path, point="max_gap_s = 600")
    trace = Plant(site.point(None).settings, load, FLAWS).advance(np.arange(0, 7 * DAY_S, 120))
    read, kept = trace.readings, (trace.time_s < 1e5) | (trace.time_s > 1.1e5)
    registers = 10 * np.floor(1000 + trace.heat_kwh / 10), np.floor(5000 + 10 * read["true_volume"]) / 10
    table = np.column_stack([trace.time_s, read["flow"], read["t_supply"], read["t_return"], *registers])[kept]
    header = "s,flow_m3h,supply,return,meter_kwh,meter_m3"
    np.savetxt(tmp_path / "log.csv", table, "%.4f", ",", header=header, comments="")
    return site, trace, ("calibrate", "in-place", tmp_path / "log.csv", "-c", site.path, "--reference", "meter_kwh")


def test_a_calibration_in_place_finds_the_flaws_and_verify_then_refuses_that_meter(tmp_path):
    site, trace, command = write_week_log(tmp_path)
    good = "--reference-volume", "meter_m3", "--reference-u95", 0.3, "--reference-u95-k", 0.02
    result = invoke_json(*command, *good)
    fitted = result["fitted"]
    assert fitted["gain_percent"] == pytest.approx(100 / 0.98 - 100, abs=0.03)
    assert fitted["offset_k"] == pytest.approx(-0.51, abs=0.03)
    assert result["is_separable"] is True
    assert result["warnings"] == []
    assert result["u95_before_percent"] > 5
    assert result["u95_after_percent"] == pytest.approx(1.6, abs=0.05)

    site.path.write_text(site.path.read_text() + result["site_lines"])
    totals = Meter(load_site(site.path).point(None).installation).compute(trace.samples()).state.totals
    assert totals.heat_kwh == pytest.approx(trace.heat_kwh[-1], rel=1e-3)
    assert invoke_json(*command, *good)["in_place"] == result["in_place"]  # it does not build on itself
    for more in ([], ["--other-meter"]):
        assert "cannot judge" in heatclamp("verify", *command[2:], *more, code=2).stderr


def test_it_says_when_gain_and_offset_cannot_be_told_apart(tmp_path):
    *_, command = write_week_log(tmp_path, constant_load(0.5, 90, 60))
    result = invoke_json(*command)
    assert result["is_separable"] is False
    assert "cannot separate" in result["warnings"][0]
    assert result["u95_after_percent"] < 3
    assert "--reference-unit" in heatclamp(*command, "--reference-unit", "MWh", code=2).stderr


async def test_from_the_registers_of_a_reference_device(tmp_path):
    profile = 'name = "inline"\n[channels]\nheat = { address = 0, unit = "kWh" }\nvolume = { address = 2, unit = "m3" }'
    (tmp_path / "inline.toml").write_text(profile)
    keys = 'reference = "inline.heat"\nreference_volume = "inline.volume"\nreference_interval_s = 0.5'
    site = make_site(tmp_path, point=keys, more=INLINE.replace("tuf2000", "inline.toml"))
    async with metering(site):
        await wait_for_samples(site, 70)
    result = invoke_json("calibrate", "in-place", "-c", site.path)
    assert result["has_volume"] is True
    assert tomllib.loads(result["site_lines"])["points"]["p1"]["in_place"]["reference"] == "inline.heat"
    assert result["reference_kwh"] == pytest.approx(result["heat_kwh"], rel=0.1)


def test_a_zero_of_the_pair_records_its_temperature(tmp_path):
    site = make_site(tmp_path)
    fill_store(site, 100, plant=Plant(site.point(None).settings, constant_load(1, 55, 55), FLAWS))
    lines = tomllib.loads(invoke_json("calibrate", "zero", site.state_dir, "--of", "pair")["site_lines"])
    expected = {"offset_k": 0.5, "zeroed_at_c": 55, "zeroed_u_k": 0.01}
    assert lines["points"]["p1"]["supply_sensor"] == pytest.approx(expected, abs=0.003)
