"""Poor contacts as a user meets them: the verdict, measuring them, and the calibration in place."""

import time
import tomllib

import numpy as np
import pytest

from heatclamp.cli.demo_town import records_from_trace
from heatclamp.config import load_site
from heatclamp.devices.quantity_drivers import pack_field
from heatclamp.models import Meter
from heatclamp.simulators.loads import DAY_S, Demand, constant_load
from heatclamp.simulators.plant import InstrumentErrors, Plant
from heatclamp.storage.store import NewSamples, append_samples, create_store

from logs import run_json
from sites import JANUARY_MS, fill_store, heatclamp, invoke, invoke_json, make_site, run_simulator

POINT_SETTINGS = """max_gap_s = 600
straight_run_d = 60
flow_meter = { accuracy_percent = 0, damping_s = 0, zero_stability_m_s = 0 }
supply_sensor.tolerance = "calibrated"
return_sensor.tolerance = "calibrated"
"""
PROBES = "--supply-water 80 --return-water 45 --thermometer probe"


def site_with(folder, contact, point=POINT_SETTINGS):
    path = make_site(folder, point=point).path
    text = path.read_text().replace("ambient_c = 25", f"ambient_c = 20, {contact}")
    path.write_text(text.replace("wall_mm = 2.3", 'wall_mm = 2.3, wall_tolerance_mm = 0.05, inside = "clean"'))
    return load_site(path)


def plant(site, load, losses=(7.2, 2), **flaws):
    sides = zip(("supply_surface", "return_surface"), losses, strict=True)
    lossy = {key: {"ambient_c": 20, "loss_percent": loss, "loss_u_percent": 0} for key, loss in sides}
    return Plant(site.point(None).settings.replace(**lossy), load, InstrumentErrors(**flaws))


def log_arguments(site, load, span_s=600, step_s=10, losses=(7.2, 2), meter=1.0, **flaws):
    """The arguments that name a log, which also has the water's temperatures and an inline meter."""
    trace = plant(site, load, losses, **flaws).advance(np.arange(0, span_s + 1, step_s, dtype=float))
    read, path = trace.readings, site.path.with_name("log.csv")
    ours = trace.time_s, read["flow"], read["t_supply"], read["t_return"]
    theirs = trace.t_supply_c, trace.t_return_c, meter * trace.heat_kwh, read["true_volume"]
    header = "s,flow_m3h,supply,return,pocket_a,pocket_b,meter_kwh,meter_m3"
    np.savetxt(path, np.column_stack([*ours, *theirs]), "%.4f", ",", header=header, comments="")
    return f"{path} -c {site.path} --supply supply --return return --flow flow_m3h"


def paste_lines(site, lines):
    site.path.write_text(f"{site.path.read_text()}\n{lines}")
    return load_site(site.path)


def error_and_u(site, supply_c, return_c, losses=(7.2, 2), **flaws):
    trace = plant(site, constant_load(0.7, supply_c, return_c), losses, **flaws).advance(np.arange(0, 1200.0, 10))
    totals = Meter(site.point(None).installation).compute(trace.samples()).state.totals
    return 100 * (totals.heat_kwh / trace.heat_kwh[-1] - 1), 100 * totals.heat_u95_kwh / totals.heat_kwh


def verdict(log, more=""):
    return run_json(f"verify {log} --reference meter_kwh --qp 15 {more}")


@pytest.mark.parametrize(
    ("contact", "undecided_by"), [('mounting = "bare"', None), ("contact_percent = 0.15", "contact")]
)
def test_a_poor_contact_does_not_condemn_a_perfect_meter(tmp_path, contact, undecided_by):
    result = verdict(log := log_arguments(site_with(tmp_path, contact), constant_load(0.7, 80, 45), 7200, 60))
    assert result["verdict"] == "inconclusive"
    assert result["undecided_by"] == undecided_by
    assert not (undecided_by and any("cautious values" in warning for warning in result["warnings"]))  # it is said once
    output = " ".join(invoke("verify", *log.split(), "--reference", "meter_kwh", "--qp", 15).stdout.split())
    assert "calibrate contact" in output or not undecided_by


@pytest.mark.parametrize(("meter", "expected"), [(1.08, "does not conform"), (1, "conforms")])
def test_foil_sensors_still_judge(tmp_path, meter, expected):
    log = log_arguments(site_with(tmp_path, 'mounting = "foil"'), constant_load(0.7, 80, 45), 7200, 60, (0, 0), meter)
    assert verdict(log)["verdict"] == expected


@pytest.mark.parametrize(("meter", "expected"), [(1.4, "does not conform"), (1, "inconclusive")])
def test_with_no_class_only_a_gross_error_is_judged(tmp_path, meter, expected):
    log = log_arguments(
        site_with(tmp_path, "contact_percent = 0.15"), constant_load(0.7, 80, 45), 7200, 60, (0, 0), meter
    )
    assert verdict(log)["verdict"] == expected


@pytest.mark.parametrize(
    ("water", "u95_percent"),
    [(PROBES, 2.45), ("--supply-water pocket_a --return-water pocket_b --reference-u95 0.2", 2.2)],
)
def test_the_measured_contact_brings_u_back_and_holds_at_other_loads(tmp_path, water, u95_percent):
    site = site_with(tmp_path, 'mounting = "bare"')
    result = run_json(f"calibrate contact {log_arguments(site, constant_load(0.7, 80, 45))} {water}")
    assert [side["loss_percent"] for side in result["sides"].values()] == pytest.approx([7.2, 2], abs=0.07)
    assert [side["measured_u95_percent"] for side in result["sides"].values()] == pytest.approx(
        [20 / 60, 20 / 25], 0.01
    )
    assert result["u95_before_percent"] == pytest.approx(10.9, abs=0.1)
    assert result["u95_after_percent"] == pytest.approx(u95_percent, abs=0.1)
    assert not any("outside" in warning for warning in result["warnings"])
    site = paste_lines(site, result["site_lines"])
    for load in ((80, 45), (110, 60), (45, 38)):
        error, u95 = error_and_u(site, *load)
        assert abs(error) < 0.3 < u95 < 4.5
    again = run_json(f"calibrate contact {log_arguments(site, constant_load(0.7, 80, 45))} {water}")
    assert again["site_lines"] == result["site_lines"]  # it does not build on itself


def test_a_sensors_own_error_is_not_counted_twice(tmp_path):
    site = site_with(tmp_path, 'mounting = "bare"', POINT_SETTINGS.replace("calibrated", "B"))
    flaws = {"supply_k": 0.6, "return_k": -0.4}
    result = run_json(f"calibrate contact {log_arguments(site, constant_load(0.7, 80, 45), **flaws)} {PROBES}")
    assert result["u95_after_percent"] < 2.55
    site = paste_lines(site, result["site_lines"])
    assert abs(error_and_u(site, 80, 45, **flaws)[0]) < 0.1
    error, u95 = error_and_u(site, 55, 35, **flaws)
    assert 1 < abs(error) < u95


def test_a_typed_temperature_is_for_the_stores_last_minutes(tmp_path):
    site, start_ms = site_with(tmp_path, 'mounting = "dry"'), int(time.time()) * 1000 - 1_800_000

    def warming(time_s):
        since_s = time_s - (start_ms - JANUARY_MS) / 1000
        return Demand(0.7 + 0 * time_s, np.minimum(60 + since_s / 50, 80), 45 + 0 * time_s)

    fill_store(site, 1800, 5, start_ms, plant=plant(site, warming))
    output = invoke("calibrate", "contact", "-c", site.path, "--supply-water", "80,0", "--thermometer", "probe").stdout
    assert 'outside the class "dry" (0 to 4 %)' in " ".join(output.split())
    (key, values), *others = tomllib.loads(output[output.index("# For the") :])["points"]["p1"].items()
    assert key == "supply_surface"
    assert others == []
    assert values["loss_percent"] == pytest.approx(7.2, abs=0.07)


INLINE = """
[buses.mbus]
url = "tcp://127.0.0.1:1"
[devices.inline]
bus = "mbus"
profile = "mbus"
"""


@pytest.mark.parametrize("source", ["meter", "check"])
def test_the_water_may_come_from_the_store(tmp_path, source):
    """From the point's reference meter, or from its second sensors."""
    keys = 'reference = "inline.heat"\nsupply_check = "inline.t_supply"\nreturn_check = "inline.t_return"\n'
    site = site_with(tmp_path, 'mounting = "bare"', POINT_SETTINGS + keys + INLINE)
    setup, time_s = site.point(None), np.arange(0, 1201.0, 10)
    trace = plant(site, constant_load(0.7, 80, 45)).advance(time_s)
    trace.readings.update(t_supply_check=trace.t_supply_c, t_return_check=trace.t_return_c)
    records, times_ms = records_from_trace(setup, trace), (JANUARY_MS + 1000 * time_s).astype(int).tolist()
    values = {"heat": 1000, "volume": 100, "t_supply": 80, "t_return": 45}
    register = b"".join(
        pack_field(setup.profiles["inline"].channels[field], values.get(field, 0)) for field in setup.reference_fields
    )
    site.state_dir.mkdir()
    with create_store(site.state_dir) as store, store.transaction():
        list(
            append_samples(
                store,
                None,
                NewSamples(setup, store.setups.get_or_add(setup), times_ms, [record.tobytes() for record in records]),
            )
        )
        store.references.add("p1", store.setups.get_or_add(setup), [(at_ms, register) for at_ms in times_ms[::6]])
    result = run_json(
        f"calibrate contact -c {site.path} --supply-water {source} --return-water {source} --thermometer probe"
    )
    assert [side["measured_percent"] for side in result["sides"].values()] == pytest.approx([7.2, 2], abs=0.07)
    assert ("loss_reference" in result["site_lines"]) == (source == "meter")


def oscillating_load(time_s):
    return Demand(0.7 + 0 * time_s, 80 + 3 * np.sin(time_s / 60), 45 + 0 * time_s)


@pytest.mark.parametrize(
    ("load", "water", "cause"),
    [
        (constant_load(0.7, 80, 26), "--return-water 26 --thermometer probe", "too near"),
        (oscillating_load, PROBES, "not steady"),
        (oscillating_load, "--supply-water pocket_a --thermometer probe", "not steady"),
        (constant_load(0, 80, 45), PROBES, "no flow"),
        (constant_load(0, 80, 45), "--supply-water pocket_a --thermometer probe", "no flow"),
        (constant_load(0.7, 80, 45), "--supply-water 45 --return-water 80 --thermometer probe", "swapped"),
        (constant_load(0.7, 80, 45), "--supply-water 80", "--thermometer"),
        (constant_load(0.7, 80, 45), "--supply-water meter", "reference meter"),
        (constant_load(0.7, 80, 45), "--supply-water 353 --thermometer dial", "in °C"),
        (constant_load(0.7, 80, 45), "", "--supply-water"),
    ],
)
def test_what_shows_no_loss_gives_the_reason_and_no_lines(tmp_path, load, water, cause):
    assert cause in run_json(
        f"calibrate contact {log_arguments(site_with(tmp_path, 'insulation_mm = 18'), load)} {water}"
    )


def test_a_meter_that_gave_the_contact_is_judged_by_its_flow_alone(tmp_path):
    site = site_with(tmp_path, 'mounting = "bare"')
    log = log_arguments(site, constant_load(0.7, 80, 45), 7200, 60, meter=1.2)
    result = run_json(f"calibrate contact {log} --supply-water pocket_a --return-water pocket_b --thermometer meter")
    paste_lines(site, result["site_lines"])
    verification = verdict(log, "--reference-volume meter_m3")
    assert verification["verdict"] == "inconclusive"
    assert verification["undecided_by"] == "own temperatures"
    assert verification["delta_t"] is None
    assert abs(verification["flow"]["error_percent"]) < 0.5
    assert verdict(log, "--other-meter")["verdict"] == "does not conform"


@pytest.mark.parametrize(
    ("contact", "points_to_it"), [('mounting = "bare"', True), ("paste_mm = 1", True), ('mounting = "foil"', False)]
)
def test_budget_and_check_point_to_it_where_it_helps(tmp_path, contact, points_to_it):
    with run_simulator(site := site_with(tmp_path, contact)):
        for command in ("budget", "check"):
            assert ("heatclamp calibrate contact" in invoke(command, "-c", site.path).stdout) == points_to_it


def around_90_50(time_s):
    return Demand(0.7 + 0.2 * np.sin(time_s / 9000), 90 + 0 * time_s, 50 + 0 * time_s)


IN_PLACE = "--reference meter_kwh --reference-volume meter_m3 --qp 15"


@pytest.mark.parametrize("more", ["", "--supply-water pocket_a --return-water pocket_b"])
@pytest.mark.parametrize("point", [POINT_SETTINGS, "max_gap_s = 600"], ids=["calibrated", "off the shelf"])
@pytest.mark.parametrize("contact", ['mounting = "bare"', "contact_percent = 0.15"])
def test_calibrated_in_place_at_one_load_u_holds_at_others(tmp_path, contact, point, more):
    site = site_with(tmp_path, contact, point)
    result = run_json(
        f"calibrate in-place {log_arguments(site, around_90_50, 3 * DAY_S, 300, (6.5, 3))} {IN_PLACE} {more}"
    )
    assert result["has_temperatures"] == bool(more)
    assert tomllib.loads(result["site_lines"])["points"]["p1"]["in_place"] == result["in_place"]
    site = paste_lines(site, result["site_lines"])
    results = [error_and_u(site, *load, (6.5, 3)) for load in ((90, 50), (70, 55), (45, 38))]
    print(np.round(results, 2).tolist())
    for (error, u95), limit_percent in zip(results, (3.5, 6, 12), strict=True):
        assert abs(error) <= u95 <= limit_percent


def test_data_that_contradict_the_class_give_no_lines(tmp_path):
    log = log_arguments(site_with(tmp_path, 'mounting = "foil"'), around_90_50, 3 * DAY_S, 300, (6.5, 3))
    assert "surface.mounting" in run_json(f"calibrate in-place {log} {IN_PLACE}")


def test_a_table_of_release_0_2_brings_a_warning(tmp_path):
    table = "in_place = { flow_gain = 1.02, delta_t_offset_k = 0.4, gain_u_percent = 0.6, offset_u_k = 0.1 }"
    site = site_with(tmp_path, "contact_percent = 0.15", POINT_SETTINGS + table)
    log = log_arguments(site, constant_load(0.7, 80, 45))
    for result in (run_json(f"replay {log}"), run_json(f"budget -c {site.path}")):
        assert "only near the load" in " ".join(result["warnings"])


@pytest.mark.parametrize(
    ("answers", "expected"),
    [
        ("foil\nyes\nyes", "foil"),
        ("probe\ny\nY", "paste"),
        ("\nyes\nyes", "paste"),
        ("foil\nperhaps\nno\nyes", "dry"),
        ("foil\nyes\nno", "bare"),
        ("\n\n", "bare"),
    ],
)
def test_init_asks_how_the_sensors_sit(tmp_path, answers, expected):
    heatclamp("init", "-o", path := tmp_path / "site.toml", input=f"\n\n\n\n60.3\n4\n\n\n\n\n\n{answers}\n2\n")
    point = load_site(path).point(None).settings
    assert point.surface.mounting == expected
    assert point.flow_meter.damping_s == 2


@pytest.mark.parametrize(
    ("flags", "mounting", "contact_percent"),
    [([], "bare", None), (["--mounting", "Dry"], "dry", None), (["--contact", 0.3], None, 0.3)],
)
def test_init_takes_flags(tmp_path, flags, mounting, contact_percent):
    invoke("init", "-o", path := tmp_path / "site.toml", "--outer-diameter", 60.3, "--wall", 2.9, *flags)
    surface = load_site(path).point(None).settings.surface
    assert surface.mounting == mounting
    assert surface.contact_percent == contact_percent


@pytest.mark.parametrize(
    ("mounting", "worked_percent"),
    [("foil", (0.3, 0.6)), ("paste", (1.1, 2.1)), ("dry", (4.3, 8.3)), ("bare", (10.7, 20.8))],
)
def test_the_worked_term_of_each_class(tmp_path, mounting, worked_percent):
    at = "budget", "-c", site_with(tmp_path, "paste_mm = 0").path, "--mounting", mounting
    for (supply_c, delta_t_k), percent in zip(((80, 35), (35, 5)), worked_percent, strict=True):
        terms = invoke_json(*at, "--supply", supply_c, "--delta-t", delta_t_k)["terms"]
        (term,) = (term for term in terms if term["name"] == "mounting")
        assert 2 * term["u_percent"] == pytest.approx(percent, abs=0.06)


def test_too_few_readings_of_the_water_are_not_taken_for_an_unsteady_load(tmp_path):
    log = log_arguments(site_with(tmp_path, 'mounting = "bare"'), constant_load(0.7, 80, 45))
    header, first, *rows = (tmp_path / "log.csv").read_text().splitlines()
    rows = [",".join(cell * (index != 4) for index, cell in enumerate(row.split(","))) for row in rows]
    (tmp_path / "log.csv").write_text("\n".join([header, first, *rows]))
    assert "read only 1 time" in run_json(f"calibrate contact {log} --supply-water pocket_a --thermometer probe")
