"""Names of pipes: inlets and outlets of producers and consumers, and the abbreviations of building automation."""

import numpy as np
import pytest

from logs import HEAT_KWH, csv_text, flow_m3h, power_kw, return_c, run_json, supply_c
from sites import make_site


def pair_log(inlet, outlet, inlet_c, outlet_c, flow="Flow", **more):
    """Return two hours of 10 m³/h between two steady temperatures."""
    return csv_text({f"{flow} [m3/h]": 10.0, f"{inlet} [C]": float(inlet_c), f"{outlet} [C]": float(outlet_c)} | more)


def net_kwh(result):
    return result["heat_kwh"] - result["cooling_kwh"]


def true_kwh(supply, return_):
    return pytest.approx(2 * float(power_kw(10, supply, return_)), rel=1e-4)


def test_a_chillers_leaving_water_is_its_supply(faults):
    result = run_json("replay chiller_entering_leaving.csv")
    assert result["cooling_kwh"] == pytest.approx(554.6, rel=1e-3)
    assert result["heat_kwh"] == 0


@pytest.mark.parametrize(
    ("inlet", "outlet", "inlet_c", "outlet_c", "flow"),
    [
        ("Chiller inlet", "Chiller outlet", 12, 6, "Flow"),
        ("T_in", "T_out", 12, 6, "Chilled water flow"),
        ("ECHWT", "LCHWT", 12, 6, "Flow"),
        ("Kessel Eintritt", "Kessel Austritt", 55, 75, "Durchfluss"),
        ("Collector in", "Collector out", 30, 45, "Collector flow"),
        ("Entering hot water", "Leaving hot water", 60, 80, "Flow"),
        ("Heat pump EWT", "Heat pump LWT", 30, 35, "Flow"),
    ],
)
def test_a_producers_outlet_is_the_supply(replay, inlet, outlet, inlet_c, outlet_c, flow):
    assert net_kwh(replay(pair_log(inlet, outlet, inlet_c, outlet_c, flow))) == true_kwh(outlet_c, inlet_c)


@pytest.mark.parametrize(
    ("inlet", "outlet", "inlet_c", "outlet_c"),
    [
        ("Entering chilled water", "Leaving chilled water", 6, 12),
        ("Entering hot water", "Leaving hot water", 80, 60),
        ("Inlet", "Outlet", 6, 12),
        ("Brine inlet", "Brine outlet", 10, 6),
    ],
)
def test_a_consumers_inlet_is_the_supply(replay, inlet, outlet, inlet_c, outlet_c):
    assert net_kwh(replay(pair_log(inlet, outlet, inlet_c, outlet_c))) == true_kwh(inlet_c, outlet_c)


def test_a_collector_that_stands_for_most_of_the_log(replay):
    columns = {
        "Solar flow [m3/h]": lambda minute: 10.0 * (minute >= 90),
        "Collector inlet [C]": 30.0,
        "Collector outlet [C]": lambda minute: 45.0 if minute >= 85 else 20.0,
    }
    assert replay(csv_text(columns))["heat_kwh"] == pytest.approx(power_kw(10, 45, 30) * 32.5 / 60, rel=1e-4)


@pytest.mark.parametrize(
    ("inlet", "outlet", "inlet_c", "outlet_c", "more"),
    [
        ("Inlet", "Outlet", 12, 6, {}),
        ("Evaporator in", "Evaporator out", 12, 6, {"Power [kW]": 70.0}),
        ("EWT", "LWT", 30, 35, {}),
        ("Inlet", "Outlet", 30, 45, {}),
    ],
)
def test_a_pair_that_may_be_either_is_asked_about(replay, inlet, outlet, inlet_c, outlet_c, more):
    text = pair_log(inlet, outlet, inlet_c, outlet_c, **more)
    assert f"the supply is {inlet} [C] if this is a consumer" in replay(text)
    assert net_kwh(replay(text, f"--supply '{outlet}'")) == true_kwh(outlet_c, inlet_c)
    assert net_kwh(replay(text, f"--supply '{inlet}'")) == true_kwh(inlet_c, outlet_c)


def test_the_names_of_building_automation(faults):
    rows = np.loadtxt("chwswt.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    cooling_kwh = -np.trapezoid(power_kw(3.6 * rows[:, 0], rows[:, 1], rows[:, 2]), dx=1 / 6)
    assert run_json("replay chwswt.csv")["cooling_kwh"] == pytest.approx(cooling_kwh, rel=1e-4)


@pytest.mark.parametrize(
    ("flow", "supply", "return_"),
    [("HHWFWR", "HHWSWT", "HHWRWT"), ("HW-FLW", "HW-ST", "HW-RT"), ("PHWFR", "PHWST", "PHWRT"), ("Flow", "SWT", "RWT")],
)
def test_more_abbreviations(replay, flow, supply, return_):
    text = csv_text({f"{flow} [m3/h]": flow_m3h, supply: supply_c, return_: return_c})
    assert replay(text)["heat_kwh"] == pytest.approx(HEAT_KWH, rel=2e-5)


@pytest.mark.parametrize("r0_ohm", [100, 500, 1000])
def test_a_resistance_is_judged_by_its_own_kind_of_sensor(replay, tmp_path, r0_ohm):
    def ohm(t_c):  # IEC 60751
        return r0_ohm * (1 + 3.9083e-3 * t_c - 5.775e-7 * t_c**2)

    text = csv_text({"Flow [m3/h]": 10.0, "Supply [ohm]": ohm(6), "Return [ohm]": ohm(12), "Power [kW]": 70.0})
    site = make_site(tmp_path, point=f"supply_sensor.r0_ohm = {r0_ohm}\nreturn_sensor.r0_ohm = {r0_ohm}")
    warnings = replay(text, f"-c {site.path}")["warnings"]
    assert [warning for warning in warnings if "warmer" in warning or "Power" in warning] == []
