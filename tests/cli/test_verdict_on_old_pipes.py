"""A meter check must be fair on old pipes and at slow flow, judge the meter's parts, and say what to do next."""

import math

import numpy as np
import pytest
from meter_checks import DN_50, LOG_FLAGS, REGISTER_FLAGS, merge_lines, verdict_rates, write_log

from heatclamp.config import load_site
from heatclamp.config.setup_json import setup_from_json, setup_to_json
from heatclamp.models import Installation, Meter, Pipe
from heatclamp.models.assessment.premises import unstated_premises
from heatclamp.models.edition import THIRD_EDITION
from heatclamp.simulators.loads import Demand, constant_load
from heatclamp.simulators.plant import InstrumentErrors, Plant

from browser import document_text
from cases import terms_percent
from sites import heatclamp, invoke, invoke_json, make_site

GOOD_KIT = """[points.p1]
max_gap_s = 900
straight_run_d = 60
pipe = { outer_diameter_mm = 33.7, wall_mm = 2.6, wall_tolerance_mm = 0.05 }
surface = { ambient_c = 20, mounting = "foil" }
flow_meter = { accuracy_percent = 0, damping_s = 0 }
supply_sensor.tolerance = "calibrated"
return_sensor.tolerance = "calibrated"
"""
INSIDE, ZERO = 'pipe.inside = "clean"\n', "flow_meter.zero_stability_m_s = 0.003\n"
FULL_M_S = 2.4641  # the velocity at a simulated load of 1


def check(folder, stated="", load=(0.4, 80, 45), ours=(), flags=(), **meter):
    """Return the arguments of `verify` for a kit on DN 25 with these keys stated, and `ours` as its own errors."""
    path = make_site(folder).path
    merge_lines(path, GOOD_KIT)
    merge_lines(path, f"[points.p1]\n{stated}")
    plant = Plant(
        load_site(path).point(None).settings,
        load if callable(load) else constant_load(*load),
        InstrumentErrors(**dict(ours)),
    )
    log = write_log(folder / "log.csv", plant.advance(np.arange(0, 86_401.0, 300)), **meter)
    return "verify", log, "-c", path, *LOG_FLAGS, *REGISTER_FLAGS, "--qp", 2.5, *flags


@pytest.mark.parametrize(("inside", "u_percent"), [(None, 0), ("clean", 0), ("treated", 1.18), ("corroded", 4.00)])
def test_the_worked_term_for_the_inside_of_dn_50(inside, u_percent):
    installation = Installation(pipe=Pipe(outer_diameter_mm=60.3, wall_mm=2.9, inside=inside))
    assert terms_percent(installation).get("pipe_inside", 0) == pytest.approx(u_percent, abs=0.005)


def test_stored_samples_keep_the_sizes_of_their_edition():
    pipe = Pipe(outer_diameter_mm=60.3, wall_mm=2.9, inside="corroded")
    sizes = {term.name: term.size for term in Meter(Installation(pipe=pipe, straight_run_d=10), THIRD_EDITION).terms}
    assert "pipe_inside" not in sizes
    assert sizes["hydraulic"].percent == pytest.approx(2 / math.sqrt(3))
    assert "±11 %" in sizes["profile"].basis


def test_the_published_case_takes_the_new_size_of_a_short_run():
    assert invoke_json("budget")["u95_percent"] == pytest.approx(2.35, abs=0.005)
    terms = {term["name"]: term["u_percent"] for term in invoke_json("budget", "--straight-run", 9)["terms"]}
    assert terms["hydraulic"] == pytest.approx(8 / math.sqrt(3))


@pytest.mark.parametrize(("line", "edition", "is_open"), [("", 4, True), ("= 0", 4, False), ("= 0", 3, True)])
def test_a_stored_setup_knows_whether_the_zero_was_stated(tmp_path, line, edition, is_open):
    setup = make_site(tmp_path, point=line and f"flow_meter.zero_stability_m_s {line}").point(None)
    stored = setup_from_json(setup_to_json(setup).replace('"edition": 4', f'"edition": {edition}'))
    keys = [premise.key for premise in unstated_premises(stored.settings)]
    assert ("flow_meter.zero_stability_m_s" in keys) == is_open


@pytest.mark.parametrize(("size", "u95_percent"), [(25, 7.6), (50, 4.3), (100, 3.1)])
def test_a_size_from_the_table_gets_the_tubes_tolerances(tmp_path, size, u95_percent):
    heatclamp("init", "-o", path := tmp_path / "site.toml", input=f"\n\n\n\nDN {size}\n")
    terms = {term["name"]: term["u_percent"] for term in invoke_json("budget", "-c", path)["terms"]}
    assert 2 * terms["area"] == pytest.approx(u95_percent, abs=0.06)


@pytest.mark.parametrize(
    ("flags", "inside", "diameter_tolerance_mm"),
    [
        ((), "corroded", 0.603),
        (("--inside", "Treated", "--wall-tolerance", 0.1), "treated", 0.05),
        (("--material", "copper", "--diameter-tolerance", 0.2), None, 0.2),
    ],
)
def test_init_leaves_no_premise_open(tmp_path, flags, inside, diameter_tolerance_mm):
    invoke("init", "-o", path := tmp_path / "site.toml", *DN_50, *flags)
    settings = load_site(path).point(None).settings
    assert settings.pipe.inside == inside
    assert settings.pipe.diameter_tolerance_mm == diameter_tolerance_mm
    assert settings.flow_meter.zero_stability_m_s == 0.015
    assert unstated_premises(settings) == []


@pytest.mark.parametrize(("material", "is_asked"), [("steel", True), ("pex", False)])
def test_init_asks_about_the_inside_unless_the_material_settles_it(tmp_path, material, is_asked):
    flags = "--ask", *DN_50, "--material", material
    assert ("treated water" in heatclamp("init", "-o", tmp_path / "s.toml", *flags, input="\n" * 30).stdout) == is_asked


def test_deposits_do_not_condemn_a_perfect_meter(tmp_path):
    result = invoke_json(*check(tmp_path, ZERO, ours={"flow_percent": 10.5}))
    assert result["error_percent"] == pytest.approx(-9.5, abs=0.15)
    assert (result["verdict"], result["undecided_by"]) == ("inconclusive", "inside")
    assert result["flow"]["verdict"] == "inconclusive"
    assert result["error_range_percent"][1] > 0
    assert "state pipe.inside" in result["summary"]
    assert invoke_json(*check(tmp_path, ZERO + INSIDE, ours={"flow_percent": 10.5}))["verdict"] == "does not conform"


def test_deposits_do_not_excuse_a_meter_that_reads_high(tmp_path):
    assert invoke_json(*check(tmp_path, ZERO, volume=1.1))["verdict"] == "does not conform"


def test_a_pipe_that_cannot_rust_needs_no_statement(tmp_path):
    assert invoke_json(*check(tmp_path, ZERO + 'pipe.material = "copper"', volume=0.9))["verdict"] == "does not conform"


@pytest.mark.parametrize("offset_m_s", [0.012, -0.012])
def test_our_zero_does_not_condemn_a_perfect_meter(tmp_path, offset_m_s):
    slow = {"load": (0.1 / FULL_M_S, 80, 60), "ours": {"flow_offset_m_s": offset_m_s}}
    result = invoke_json(*check(tmp_path, INSIDE + "pipe.outer_diameter_mm = 60.3", **slow))
    assert (result["verdict"], result["undecided_by"]) == ("inconclusive", "zero")
    assert result["next_step"] == "zero"
    stated = invoke_json(*check(tmp_path, INSIDE + ZERO + "pipe.outer_diameter_mm = 60.3", **slow))
    assert stated["verdict"] == "does not conform"


def mostly_creeping(time_s):
    return Demand(np.where(time_s < 5400, 0.6, 0.08 / FULL_M_S), 80 + 0 * time_s, 60 + 0 * time_s)


def test_our_zero_counts_for_every_slow_hour_although_the_mean_flow_is_brisk(tmp_path):
    arguments = check(tmp_path, INSIDE + "pipe.outer_diameter_mm = 60.3", mostly_creeping, {"flow_offset_m_s": 0.015})
    result = invoke_json(*arguments)
    assert result["error_percent"] < -7
    assert result["undecided_by"] == "zero"


def test_there_is_no_verdict_on_laminar_flow(tmp_path):
    result = invoke_json(*check(tmp_path, INSIDE + ZERO, (0.012, 80, 45), {"flow_percent": 20}, volume=0.9))
    assert result["laminar_percent"] == pytest.approx(100)
    assert (result["verdict"], result["other_verdict"], result["undecided_by"]) == (*["inconclusive"] * 2, "laminar")
    assert {result["flow"]["verdict"], result["delta_t"]["verdict"]} == {"inconclusive"}
    assert result["summary"].startswith("There is no verdict")


@pytest.mark.parametrize(("brisk_s", "undecided_by"), [(3600, "laminar"), (8100, None)])
def test_a_tenth_of_the_heat_may_be_laminar(tmp_path, brisk_s, undecided_by):
    def load(time_s):  # 13 % and 5 % of the heat is in the slow hours
        return Demand(np.where(time_s % 21_600 < brisk_s, 0.4, 0.012), 80 + 0 * time_s, 45 + 0 * time_s)

    assert invoke_json(*check(tmp_path, INSIDE + ZERO, load))["undecided_by"] == undecided_by


def test_bare_sensors_still_catch_a_wrong_volume(tmp_path):
    stated = INSIDE + ZERO + 'surface.mounting = "bare"\nsupply_sensor.tolerance = "B"\nreturn_sensor.tolerance = "B"'
    result = invoke_json(*check(tmp_path, stated, (0.4, 45, 38), flags=["--in-service"], volume=0.8))
    assert result["verdict"] == result["delta_t"]["verdict"] == "inconclusive"
    assert result["flow"]["verdict"] == "does not conform"
    assert result["summary"].endswith("tested by an accredited test centre.")


@pytest.mark.parametrize(("language", "advice"), [("en", "have the meter removed"), ("de", "Befundprüfung)")])
def test_errors_of_the_parts_that_cancel_are_a_reason_to_test_the_meter(tmp_path, language, advice):
    flags = "--in-service", "--lang", language, "--report", tmp_path / "p.html"
    result = invoke_json(*check(tmp_path, INSIDE + ZERO, flags=flags, volume=1.08, delta_t=0.94))
    assert result["verdict"] == "conforms"
    assert result["flow"]["verdict"] == result["delta_t"]["verdict"] == "does not conform"
    text = document_text(tmp_path / "p.html")
    assert advice in text
    assert not any(words in text for words in ("Nothing needs", "nichts weiter", "would be", "lautete"))


def test_a_volume_in_another_unit_is_no_reason_to_test_the_meter(tmp_path):
    result = invoke_json(*check(tmp_path, INSIDE + ZERO, volume=1000, delta_t=0.001))
    assert (result["flow"], result["next_step"]) == (None, "none")
    assert "--reference-volume-unit" in " ".join(result["warnings"])


def test_a_pass_that_rests_on_a_clean_pipe_says_so(tmp_path):
    result = invoke_json(*check(tmp_path, ZERO, flags=["--report", tmp_path / "p.html"]))
    assert (result["verdict"], result["could_overturn"]) == ("conforms", ["pipe.inside"])
    assert "could overturn it: the inside of the pipe" in document_text(tmp_path / "p.html")
    assert invoke_json(*check(tmp_path, ZERO + INSIDE))["could_overturn"] == []


@pytest.mark.parametrize(
    ("weakest", "step"),
    [
        (INSIDE + ZERO + "pipe.wall_tolerance_mm = 0.4", "wall_gauge"),
        (INSIDE + "flow_meter.zero_stability_m_s = 0.05", "flow_zero"),
        (ZERO + 'pipe.inside = "corroded"', "inside"),
        (INSIDE + ZERO + 'surface.mounting = "bare"', "paste"),
        (INSIDE + ZERO + 'supply_sensor.tolerance = "B"\nreturn_sensor.tolerance = "B"', "pair_zero"),
        (INSIDE + ZERO + "straight_run_d = 9", "straight_run"),
    ],
)
def test_inconclusive_says_what_was_proved_and_names_one_step(tmp_path, weakest, step):
    result = invoke_json(*check(tmp_path, weakest, volume=1.01))
    error, u95 = result["error_percent"], result["error_u95_percent"]
    assert result["verdict"] == "inconclusive"
    assert result["error_range_percent"] == pytest.approx([error - u95, error + u95])
    assert "its error lies between -" in result["summary"]
    assert result["next_step"] == step
    assert result["next_step_u95_percent"] < 0.7 * u95


@pytest.mark.long
def test_the_manuals_procedure_reaches_the_right_verdict():
    """`make soak ONLY=verdicts` runs many more."""
    rates = verdict_rates(30, 80, 45, follows_procedure=True, accuracy_percent=1)
    assert rates["confirmed"] >= 70
    assert rates["condemned"] == 0
    assert rates["volume caught"] == rates["delta_t caught"] == 100
