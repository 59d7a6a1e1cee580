"""A false alarm is a fault too. `make soak ONLY=calm` runs these weeks with a sample every second."""

import pytest

from heatclamp.simulators.loads import LOADS

from healthy_plants import KITS, LOAD_FLAGS, count_false_flags
from logs import run_json
from prerequisites import reference_data
from sites import PREDIST_FLAGS


@pytest.mark.parametrize("kit", KITS)
def test_a_week_of_every_load_raises_no_flag(tmp_path, kit):
    assert {load: counts for load in LOADS if (counts := count_false_flags(tmp_path, kit, load, step_s=60))} == {}


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("predist_substation.csv", " ".join(PREDIST_FLAGS), {}),
        ("borehole_us_dates.csv", "--max-gap 600", {}),
        # One row is incomplete, and in 14 hours the return is really the warmer, at over 35 °C.
        ("heat_pump_hourly_means.csv", "--flow-unit l/min --max-gap 5400", {"not_a_number": 1, "swapped": 14}),
    ],
)
def test_nor_do_the_reference_recordings(name, flags, expected):
    result = run_json(f"replay {reference_data(f'recordings/{name}')} {flags}")
    assert {flag: count for flag, count in result["flags"].items() if flag not in LOAD_FLAGS} == expected
    assert not any("times what" in warning for warning in result["warnings"])
