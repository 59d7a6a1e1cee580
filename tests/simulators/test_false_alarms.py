"""No check may cost a healthy plant its heat, or raise an alarm. `make soak ONLY=healthy` runs the whole corpus."""

import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Samples
from heatclamp.models.edition import THIRD_EDITION

from healthy_plants import KITS, LOAD_FLAGS, RECORDINGS, Case, all_cases, measure_checks, meter_case, read_recording
from logs import run_json
from prerequisites import reference_data
from sites import PREDIST_FLAGS

# Edition 3 loses over a hundredth of the heat in each of these.
HARD_CASES = [
    Case("inline, floats", "day", False, 10, 1800),
    Case("gateway, floats", "day", False, 60, 3600),
    Case("inline, tenths", "night setback", False, 10),
    Case("gateway, tenths as floats", "night setback", False, 10),
    Case("inline, whole degrees", "ice storage", False, 60),
    Case("inline counter", "day", False, 10, 1800),
    Case("clamp-on", "short draws and a bypass", False, 10),
]


@pytest.mark.parametrize("case", HARD_CASES, ids=str)
def test_a_plant_that_edition_3_misjudged_keeps_its_heat(tmp_path, case):
    assert abs(meter_case(tmp_path, case, days=2, edition=THIRD_EDITION).cost_percent) > 1
    assert meter_case(tmp_path, case, days=2) == (pytest.approx(0, abs=0.1), {})


@pytest.mark.parametrize("kit", KITS)
def test_a_sample_of_the_corpus(tmp_path, kit):
    cases = [case for case in all_cases() if case.kit == kit and case.step_s > 1]
    for index in np.random.default_rng(len(kit)).choice(len(cases), 6, replace=False):
        assert meter_case(tmp_path, cases[index]) == (pytest.approx(0, abs=0.1), {}), cases[index]


@pytest.mark.parametrize("name", RECORDINGS)
def test_the_checks_cost_a_reference_recording_nothing(name):
    time_s, flow_m3h, supply_c, return_c = read_recording(name)
    samples = Samples(time_s, flow_m3h=flow_m3h, t_supply_c=supply_c, t_return_c=return_c)
    outcome = measure_checks(Meter(Installation(max_gap_s=5400, checks={"frozen_voids": True})), [samples])
    assert outcome.cost_percent == 0
    assert outcome.alarms.keys() <= {"swapped"}  # see below


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("predist_substation.csv", " ".join(PREDIST_FLAGS), {}),
        ("borehole_us_dates.csv", "--max-gap 600", {}),
        # One row is incomplete, and in 14 hours the return is really the warmer, at over 35 °C.
        ("heat_pump_hourly_means.csv", "--flow-unit l/min --max-gap 5400", {"not_a_number": 1, "swapped": 14}),
    ],
)
def test_the_reference_recordings_get_no_false_flag(name, flags, expected):
    result = run_json(f"replay {reference_data(f'recordings/{name}')} {flags}")
    assert {flag: count for flag, count in result["flags"].items() if flag not in LOAD_FLAGS} == expected
    assert not any("times what" in warning for warning in result["warnings"])
