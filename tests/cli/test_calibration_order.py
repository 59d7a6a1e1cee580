"""Every order and repeat of the `calibrate` commands gives the right heat, or is refused with the reason."""

import itertools
import math
import random

import numpy as np
import pytest
from meter_checks import LOG_FLAGS, REGISTER_FLAGS, merge_lines, write_log

from heatclamp.config import load_site
from heatclamp.models import Meter, Sensor
from heatclamp.models.instruments.pt100 import resistance_ohm
from heatclamp.simulators.loads import Demand, constant_load
from heatclamp.simulators.plant import InstrumentErrors, Plant

from logs import run_json
from sites import fill_store, invoke_json, make_site

STATED = """[points.p1]
max_gap_s = 900
straight_run_d = 60
pipe = { wall_tolerance_mm = 0.05, inside = "clean" }
surface = { ambient_c = 20, mounting = "bare" }
flow_meter = { accuracy_percent = 2, damping_s = 0, zero_stability_m_s = 0.015 }
supply_sensor.tolerance = "B"
return_sensor.tolerance = "B"
"""
# At 45 °C, one reads 0.3 K high and the other 0.2 K low.
SENSORS = {"supply_sensor": Sensor(r0_ohm=100.06, a=3.918e-3), "return_sensor": Sensor(r0_ohm=99.96, a=3.902e-3)}
STEPS = ("pair", "flask", "pipes", "standstill", "contact", "supply contact", "in-place")
LOADS = ((45, 38), (80, 45), (60, 50))


class Kit:
    """A kit whose true errors are known, and whose site file takes the lines of each calibration."""

    def __init__(self, folder, losses=(1, 7)):
        self.path, self.log = make_site(folder).path, folder / "log.csv"
        merge_lines(self.path, STATED)
        self.in_water = load_site(self.path).point(None).settings.replace(surface=None, **SENSORS)
        self.built = self.in_water.replace(
            **{
                f"{side}_surface": {"ambient_c": 20, "loss_percent": loss, "loss_u_percent": 0}
                for side, loss in zip(("supply", "return"), losses, strict=True)
            }
        )

    def trace(self, load, built=None, span_s=600, step_s=20):
        plant = Plant(built or self.built, load, InstrumentErrors(flow_percent=1, flow_offset_m_s=0.01))
        return plant.advance(np.arange(0, span_s + 1.0, step_s))

    def calibrate(self, step):
        """Run one step and paste its lines. Return its result, or the message with which it was refused."""
        result = run_json(" ".join(map(str, ("calibrate", *self._prepare(step)))))
        if not isinstance(result, str):
            merge_lines(self.path, result["site_lines"])
        return result

    def _prepare(self, step):
        on_site = self.log, "-c", self.path, *LOG_FLAGS
        if step == "pair":
            t_c = np.repeat([20.0, 55, 90], 2)
            rows = np.column_stack([t_c, *(resistance_ohm(t_c, sensor) for sensor in SENSORS.values())])
            np.savetxt(self.log, rows, "%.4f", ",", header="reference,r_supply,r_return", comments="")
            return "pair", self.log, "--point", "p1"
        if step == "in-place":
            write_log(self.log, self.trace(_around_45_38, span_s=86_400, step_s=600))
            return "in-place", *on_site, *REGISTER_FLAGS, "--qp", 15
        if step.endswith("contact"):
            write_log(self.log, self.trace(constant_load(0.3, 45, 38)))
            sides = ("--supply-water", 45) if step == "supply contact" else ("--supply-water", 45, "--return-water", 38)
            return "contact", *on_site, *sides, "--thermometer", "probe"
        load = constant_load(0 if step == "standstill" else 0.3, 41, 41)
        write_log(self.log, self.trace(load, self.in_water if step == "flask" else None))
        return "zero", *on_site, "--of", "flow" if step == "standstill" else "pair"

    def error_and_u95(self, supply_c, return_c):
        trace = self.trace(constant_load(0.3, supply_c, return_c))
        totals = Meter(load_site(self.path).point(None).installation).compute(trace.samples()).state.totals
        return 100 * (totals.heat_kwh / trace.heat_kwh[-1] - 1), 100 * totals.heat_u95_kwh / trace.heat_kwh[-1]


def _around_45_38(time_s):
    return Demand(0.3 + 0.1 * np.sin(time_s / 9000), 45 + 0 * time_s, 38 + 0 * time_s)


def assert_right_or_refused(folder, steps):
    kit = Kit(folder)
    done = set()
    for step in steps:
        if isinstance(result := kit.calibrate(step), str):
            assert "already" in result
        else:
            done.add(step)
        for load in LOADS:
            error, u95 = kit.error_and_u95(*load)
            assert abs(error) <= u95, (step, load)
        if done & {"contact", "in-place"}:  # our flow is up to 2.4 % high, and the rest must be gone
            assert abs(kit.error_and_u95(45, 38)[0]) < 3, step


@pytest.mark.parametrize("first", STEPS)
def test_any_two_calibrations_compose(tmp_path, first):
    for second in STEPS:
        assert_right_or_refused(tmp_path, (first, second))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_calibrations_composes(tmp_path, seed):
    sequences = list(itertools.product(STEPS, repeat=5))
    for steps in random.Random(seed).sample(sequences, 8):
        assert_right_or_refused(tmp_path, steps)


def test_a_pair_zero_after_a_measured_contact_is_refused(tmp_path):
    kit = Kit(tmp_path)
    kit.calibrate("contact")
    assert "would correct it twice" in kit.calibrate("pipes")


def test_a_zero_that_is_pasted_after_a_measured_contact_changes_nothing(tmp_path):
    kit = Kit(tmp_path)
    kit.calibrate("contact")
    before = kit.error_and_u95(80, 45)
    merge_lines(kit.path, "[points.p1.supply_sensor]\noffset_k = 1.9\nzeroed_at_c = 41")
    assert kit.error_and_u95(80, 45) == before


def test_a_bath_after_a_measured_contact_leaves_the_true_losses(tmp_path):
    kit = Kit(tmp_path, losses=(4, 7))
    kit.calibrate("contact")
    kit.calibrate("pair")
    assert load_site(kit.path).point(None).settings.losses == pytest.approx((0.04, 0.07), abs=0.001)


def test_a_zero_from_a_store_heeds_the_settings_of_today(tmp_path):
    fill_store(site := make_site(tmp_path), 600, plant=Plant(site.point(None).settings, constant_load(1, 70, 70)))
    merge_lines(site.path, "points.p1.supply_surface = { loss_percent = 3, loss_u_percent = 0.2 }")
    fill_store(load_site(site.path), 600, start_ms=1_768_500_000_000)
    assert "twice" in run_json(f"calibrate zero {site.state_dir} --of pair --to 2026-01-15T00:09")


def test_one_probe_in_both_pockets_has_the_worked_uncertainty(tmp_path):
    kit = Kit(tmp_path, losses=(1, 3))
    merge_lines(kit.path, 'points.p1.surface.mounting = "dry"')
    kit.calibrate("contact")
    terms = invoke_json("budget", "-c", kit.path, "--supply", 45, "--delta-t", 7, "--flow", 10)["terms"]
    u_percent = math.hypot(*(term["u_percent"] for term in terms if term["name"] in ("mounting", "pair_calibration")))
    assert u_percent * 7 / 100 == pytest.approx(0.066, abs=0.001)


def test_a_zero_at_standstill_states_the_stability(tmp_path):
    kit = Kit(tmp_path)
    kit.calibrate("standstill")
    settings = load_site(kit.path).point(None).settings
    assert settings.flow_meter.zero_stability_m_s == 0.003
    assert settings.flow_meter.zero_offset_m3h == pytest.approx(0.01 * 3600 * settings.pipe.area_m2, abs=1e-4)


def test_exact_zeros_state_nothing(tmp_path):
    kit = Kit(tmp_path)
    write_log(kit.log, Plant(kit.built, constant_load(0, 41, 41)).advance(np.arange(0, 600.0, 20)))
    result = invoke_json("calibrate", "zero", kit.log, "-c", kit.path, *LOG_FLAGS)
    assert result["site_lines"] == ""
    assert "cut-off hides the offset" in result["warnings"][0]
